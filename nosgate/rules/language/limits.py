"""The two tests that most counts are held to: one for bursts, and one for an excess that lasts."""

import math
from dataclasses import replace
from typing import Any

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit

# By span: how much more any device may do than in ten seconds. Honest bursts are over soon, so it grows slowly.
_GROWTH = {10: 1, MINUTE_S: 1.2, 10 * MINUTE_S: 4}
LASTING_S = 4 * HOUR_S
_MOST_STEPS = 7  # of its twelve


def paced(like: Calls, count: float, span_s: int) -> Calls:
    """An example that has twice the count in each span."""
    return replace(like, every_s=span_s / (2 * count), for_s=2 * span_s)


def in_bursts(like: Calls, any_device: float, least: tuple[float, float], why: str, **options: Any) -> list[Limit]:
    """`any_device` is for ten seconds. `least` is for up to a minute, and for ten minutes."""
    limits = []
    for span_s, growth in _GROWTH.items():
        floor = least[span_s > MINUTE_S]
        example = paced(like, floor, span_s)
        limits.append(
            Limit(span_s=span_s, any_device=any_device * growth, least=floor, why=why, example=example, **options)
        )
    return limits


def for_minutes(like: Calls, least: tuple[float, float], why: str) -> list[Limit]:
    """For a count of which any burst may be honest. Over ten minutes, half of them must add to it."""
    _, minute, ten_minutes = in_bursts(like, math.inf, least, why)
    return [minute, replace(ten_minutes, busy_steps=5)]


def lasting(like: Calls, least: float, why: str, **options: Any) -> Limit:
    """Something in most steps of four hours, which no burst can amount to."""
    options.setdefault("busy_steps", _MOST_STEPS)
    return Limit(span_s=LASTING_S, least=least, why=why, example=paced(like, least, LASTING_S), **options)
