"""A little more data than usual, in nearly every step of several hours."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import HEAVY_MINUTE_BYTES, minute_after, minute_before, sends_clips


def _counted(minute_bytes: pl.Expr) -> pl.Expr:
    """A camera's heavy minutes are left out."""
    return pl.when(sends_clips & (minute_bytes >= HEAVY_MINUTE_BYTES)).then(0).otherwise(minute_bytes)


RULE = Rule(
    name="quiet-upload",
    kind="upload",
    # The changes add up to what the whole minute counts for.
    counts=_counted(minute_after) - _counted(minute_before),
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
            most_uneven=3,
            why="A small device's idle traffic is so steady that twice as much stands out. A doorbell's busy afternoon is uneven.",
            example=Calls(every_s=60, for_s=5 * HOUR_S, hosts=0, port=8883, sent_bytes=200),
        ),
        Limit(
            span_s=5 * HOUR_S,
            measure="lowest hour",
            least=1500,
            most_uneven=1.25,
            why="A busy hour is normal, and five may be roughly alike by chance. It takes a program to keep them this close.",
            example=Calls(every_s=HOUR_S, for_s=6 * HOUR_S, hosts=0, port=8883, sent_bytes=20_000),
        ),
    ),
    sentence="uploaded {size} in {span}, with the excess going to {whom}",
    advice="Check whether an update or a new setting made it report more. If not, unplug it, and change its passwords.",
    must_not_fire={
        "a large report every two hours": Calls(
            every_s=2 * HOUR_S, for_s=12 * HOUR_S, hosts=0, port=8883, sent_bytes=500_000
        ),
        "retries while its server is down": Calls(
            every_s=1, for_s=6 * HOUR_S, hosts=0, port=8883, is_answered=False, ends_keep_alive=True
        ),
    },
)
