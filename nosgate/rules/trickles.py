"""A little more data than usual, hour after hour. It shows in a device's quietest steps, which no burst can raise."""

from functools import partial

import polars as pl

from nosgate.basics.clock import SECOND_US
from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.limits import LASTING_S
from nosgate.rules.language.peers import is_stranger
from nosgate.rules.language.recalls import earlier_sum, first, learnt
from nosgate.rules.language.rule import DAY_S, HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import is_opening, may_be_media
from nosgate.rules.language.volume import (
    EXCESS,
    HEAVY_MINUTE_BYTES,
    minute_after,
    minute_before,
    minutes_of_at_least,
    without_clip,
)

_ADVICE = "Check whether an update or a new setting made it report more. If not, unplug it, and change its passwords."
_reports = partial(Calls, every_s=MINUTE_S, for_s=6 * HOUR_S, hosts=0, port=8883)

# A device that streamed through all its learning never showed its quiet hours, so there is nothing to compare them with.
_STEP_S, _STREAM_MINUTES = 20 * MINUTE_S, 10
_is_stream = (
    earlier_sum("heavy minutes", minutes_of_at_least(HEAVY_MINUTE_BYTES), afresh_each_s=_STEP_S) >= _STREAM_MINUTES
)
_has_streamed = earlier_sum("recent streams", _is_stream, forgets_after_s=LASTING_S) > 0
_age_s = (pl.col("start_us") - first("first row", pl.col("start_us"), forgets_after_s=DAY_S)) // SECOND_US
_was_never_calm = (learnt("streams", _has_streamed) > 0) & (learnt("calm", ~_has_streamed & (_age_s >= LASTING_S)) == 0)
_is_comparable = ~_was_never_calm.fill_null(False)

# A minute in which the device sets up a call or a live view is somebody's use of it, as one with a clip is.
_sets_up_a_call = is_opening & may_be_media & is_stranger
_had_a_call = earlier_sum("calls set up in the minute", _sets_up_a_call, afresh_each_s=MINUTE_S) > 0
_before = pl.when(_had_a_call).then(0).otherwise(without_clip(minute_before))
_after = pl.when(_had_a_call | _sets_up_a_call).then(0).otherwise(without_clip(minute_after))
QUIET_UPLOAD = Rule(
    name="quiet-upload",
    kind="upload",
    counts=(_after - _before) * _is_comparable,  # the changes add up to what the whole minute counts for
    limits=(
        Limit(
            span_s=80 * MINUTE_S,
            measure="lowest",
            least=30_000,
            why="Keep-alives come to a few kB in 20 minutes, and a device's errands leave some steps free.",
            example=_reports(sent_bytes=2500),
        ),
        Limit(
            span_s=LASTING_S,
            measure="second lowest",
            least=400,
            most_uneven=3,
            why="A small device's idle traffic is so steady that twice as much stands out. A doorbell's busy afternoon is uneven.",
            example=_reports(sent_bytes=200),
        ),
    ),
    sentence=EXCESS,
    advice=_ADVICE,
    must_not_fire={
        "a visitor every five minutes": _reports(every_s=300, hosts=1000, proto=UDP, port=15_060, sent_bytes=3000),
        "a large report every two hours": _reports(every_s=2 * HOUR_S, for_s=12 * HOUR_S, sent_bytes=500_000),
        "retries while its server is down": _reports(every_s=1, is_answered=False, ends_keep_alive=True),
    },
)

EVEN_HOURS = Rule(
    name="even-hours",
    kind="upload",
    counts=(without_clip(minute_after) - without_clip(minute_before)) * _is_comparable,
    limits=(
        Limit(
            span_s=5 * HOUR_S,
            measure="lowest hour",
            least=1500,
            most_uneven=1.25,
            why="A busy hour is normal, and five may be roughly alike by chance. It takes a program to keep them this close.",
            example=_reports(every_s=HOUR_S, sent_bytes=20_000),
        ),
    ),
    sentence=EXCESS,
    advice=_ADVICE,
    must_not_fire={"a busy afternoon": _reports(every_s=600, for_s=3 * HOUR_S, sent_bytes=20_000)},
)

RESTLESS = Rule(
    name="restless",
    kind="upload",
    counts=minutes_of_at_least(1),
    limits=(
        Limit(
            span_s=LASTING_S,
            measure="second lowest",
            least=15,
            why="A trickle can hide among a doorbell's visitors by its size, but they never fill three minutes in four.",
            example=_reports(device="doorbell"),
        ),
    ),
    sentence="sent data during {count} minutes in {span}, most often to {whom}",
    advice=_ADVICE,
    must_not_fire={"an errand every three minutes": _reports(every_s=180, device="doorbell")},
)
