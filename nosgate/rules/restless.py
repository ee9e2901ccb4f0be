"""A device that used to rest, and now sends something in nearly every minute for hours."""

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, Limit, Rule
from nosgate.rules.language.terms import minutes_of_at_least

RULE = Rule(
    name="restless",
    kind="upload",
    counts=minutes_of_at_least(1),
    limits=(
        Limit(
            span_s=4 * HOUR_S,
            measure="second lowest",
            least=15,
            why="A trickle can hide among a doorbell's visitors by its size, but they never fill three minutes in four.",
            example=Calls(every_s=60, for_s=5 * HOUR_S, hosts=0, port=8883, device="doorbell"),
        ),
    ),
    sentence="sent data during {count} minutes in {span}, most often to {whom}",
    advice="Check whether an update or a new setting made it report more. If not, unplug it, and change its passwords.",
    must_not_fire={
        "an errand every three minutes": Calls(every_s=180, for_s=8 * HOUR_S, hosts=0, port=8883, device="doorbell")
    },
)
