"""A little more data than usual, in nearly every step of several hours."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.recalls import earlier_sum, learnt
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import (
    uploaded_bytes,
)

# A camera's clips are its ordinary use, however many there are in a day. So heavy minutes are left out for a device
# that had them while it learnt.
_HEAVY_MINUTE_BYTES = 100_000
_before = earlier_sum("upload of the minute", uploaded_bytes, afresh_each_s=MINUTE_S)
_after = _before + uploaded_bytes
_has_heavy_minutes = (learnt("heaviest minute", _after) >= _HEAVY_MINUTE_BYTES).fill_null(True)


def _counted(minute_bytes: pl.Expr) -> pl.Expr:
    return pl.when(_has_heavy_minutes & (minute_bytes >= _HEAVY_MINUTE_BYTES)).then(0).otherwise(minute_bytes.clip(0))


RULE = Rule(
    name="quiet-upload",
    kind="upload",
    # The changes add up to what the whole minute counts for.
    counts=_counted(_after) - _counted(_before),
    limits=(
        Limit(
            span_s=80 * MINUTE_S,
            measure="lowest",
            least=30_000,
            why="Keep-alives come to a few kB in 20 minutes, and a device's errands leave some steps free.",
            example=Calls(every_s=120, for_s=2 * HOUR_S, hosts=0, port=8883, sent_bytes=5000),
        ),
        Limit(
            span_s=4 * HOUR_S,
            measure="second lowest",
            least=400,
            why="A small device's idle traffic is so steady that twice as much stands out in four hours.",
            example=Calls(every_s=60, for_s=5 * HOUR_S, hosts=0, port=8883, sent_bytes=200),
        ),
    ),
    sentence="uploaded {size} to {whom} in {span}",
    advice="Check whether an update or a new setting made it report more. If not, unplug it, and change its passwords.",
    must_not_fire={
        "a large report every hour": Calls(every_s=HOUR_S, for_s=6 * HOUR_S, hosts=0, port=8883, sent_bytes=500_000)
    },
)
