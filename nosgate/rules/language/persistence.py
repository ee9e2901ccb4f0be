"""Persistence is the share of the steps of time in which a device had traffic with a party.

Leads are ranked by it, over steps that cut the whole recording. Suspects and alerts need so much of it, and alerts look
at the latest steps only.
"""

from typing import NamedTuple

import polars as pl

from nosgate.rules.language.recalls import busy_steps

OF_A_SUSPECT = 0.6
_OF_AN_ALERT = 7 / 8  # a gate needs more, but a late call may leave a step empty


class Pace(NamedTuple):
    name: str  # what is remembered and learnt at this pace is saved under it
    step_s: int
    steps: int  # so many of the latest are looked at


def persistence(steps_with_traffic: pl.Expr, steps: pl.Expr | int) -> pl.Expr:
    return steps_with_traffic / steps


def lately_busy(whose: str, when: pl.Expr, per: tuple[str, ...], pace: Pace) -> pl.Expr:
    return busy_steps(f"{whose} {pace.name}", when, per=per, step_s=pace.step_s, steps=pace.steps)


def persists(whose: str, when: pl.Expr, per: tuple[str, ...], pace: Pace) -> pl.Expr:
    """Whether such rows came in nearly every step. `whose` names what is remembered, as for any recall."""
    return persistence(lately_busy(whose, when, per, pace), pace.steps) >= _OF_AN_ALERT
