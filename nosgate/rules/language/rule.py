"""A rule: what is counted for each device, how much of it is too much, and what to say then."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from nosgate.rules.language.calls import Calls

MINUTE_S, HALF_HOUR_S, HOUR_S, DAY_S = 60, 1800, 3600, 86_400
RETURNS_WITHIN_S = 3 * HOUR_S  # the same behaviour towards the same targets then continues its alert


@dataclass(frozen=True)
class Guard:
    """A second count, which must be within these shares of the rule's own for a limit to fire."""

    name: str
    counts: pl.Expr
    least_share: float = -math.inf
    most_share: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Limit:
    """How much is too much within `span_s` seconds. Give `any_device`, `least` or both.

    A span is cut into at most 16 steps of 1 s, 10 s, 1 min or 20 min, and is judged as each step ends.
    """

    span_s: int
    why: str
    example: Calls  # traffic that must fire this limit
    any_device: float = math.inf  # too much for any home device, so that it needs no baseline
    uplink_share: float = math.inf  # where bytes are counted: so much of what the uplink can carry is too much as well
    least: float = math.inf  # a device's own limit is a multiple of its record, and never below this
    suits_computers: bool = False  # whether `least` also holds for computers, and for devices that still learn
    # The sum of the steps, or one of the lowest of them, which no burst can raise.
    measure: Literal["sum", "lowest", "second lowest", "lowest hour"] = "sum"
    # For those: how many times as much the highest may hold (the second highest, for the second lowest). People's use of
    # a device swings, and a program's does not.
    most_uneven: float = math.inf
    busy_steps: int = 0  # how many of the steps must hold something
    guard: Guard | None = None


@dataclass(frozen=True, kw_only=True)
class Sign:
    """A row that is evidence by itself, so that nothing is counted. It is reported as its minute ends.

    In a rule with signs, `counts` gives the total so far that the alert tells, and `began_us` since when.
    """

    name: str
    when: pl.Expr
    says: str  # fills `{sign}` in the rule's sentence
    lasts_s: int  # how long it may take for the next such row to come
    why: str
    example: Calls


@dataclass(frozen=True, kw_only=True)
class Rule:
    """What is held against a device.

    `counts` is a Polars expression that gives a whole number or a truth value for each row of the device's own calls,
    where a row is one second of one connection. `sentence` follows the device's address, and may use `{count}`,
    `{size}` or `{calls}` (the count as bytes or as connections), `{span}`, `{whom}`, `{hosts}`, `{ports}`, `{peer}`,
    `{service}`, `{targets}` and `{domain}`.
    """

    name: str  # what was learnt is saved under it
    kind: str  # one of `RULE_KINDS`, which fixes the EVE signature
    counts: pl.Expr = field(default_factory=lambda: pl.lit(0))
    limits: tuple[Limit | Sign, ...]
    sentence: str
    advice: str
    # Which targets count as those of a recent alert, so that it goes on: the same peers, their networks, any or none.
    same_targets: Literal["peers", "networks", "any", "none"] = "peers"
    began_us: pl.Expr | None = None
    must_not_fire: Mapping[str, Calls] = field(default_factory=dict)  # similar traffic, under a few words on what it is
