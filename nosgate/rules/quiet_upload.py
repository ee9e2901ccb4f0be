"""A little more data than usual, in nearly every step of several hours."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import is_stranger
from nosgate.rules.language.recalls import earlier_sum
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import is_opening, may_be_media, minute_after, minute_before, without_clip

# A minute in which the device sets up a call or a live view is somebody's use of it, as one with a clip is.
_sets_up_a_call = is_opening & may_be_media & is_stranger
_had_a_call = earlier_sum("calls set up in the minute", _sets_up_a_call, afresh_each_s=MINUTE_S) > 0
_before = pl.when(_had_a_call).then(0).otherwise(without_clip(minute_before))
_after = pl.when(_had_a_call | _sets_up_a_call).then(0).otherwise(without_clip(minute_after))

RULE = Rule(
    name="quiet-upload",
    kind="upload",
    # The changes add up to what the whole minute counts for.
    counts=_after - _before,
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
    ),
    sentence="uploaded {size} in {span}, with the excess going to {whom}",
    advice="Check whether an update or a new setting made it report more. If not, unplug it, and change its passwords.",
    must_not_fire={
        "a visitor at the door every five minutes": Calls(
            every_s=300, for_s=8 * HOUR_S, hosts=1000, proto=UDP, port=15_060, sent_bytes=3000
        ),
        "a large report every two hours": Calls(
            every_s=2 * HOUR_S, for_s=12 * HOUR_S, hosts=0, port=8883, sent_bytes=500_000
        ),
        "retries while its server is down": Calls(
            every_s=1, for_s=6 * HOUR_S, hosts=0, port=8883, is_answered=False, ends_keep_alive=True
        ),
    },
)
