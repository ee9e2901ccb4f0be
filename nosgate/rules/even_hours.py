"""More data than usual, hour after hour, and much the same amount in each. A camera's clips are left out."""

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, Limit, Rule
from nosgate.rules.language.terms import minute_after, minute_before, without_clip

RULE = Rule(
    name="even-hours",
    kind="upload",
    counts=without_clip(minute_after) - without_clip(minute_before),
    limits=(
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
    must_not_fire={"a busy afternoon": Calls(every_s=600, for_s=3 * HOUR_S, hosts=0, port=8883, sent_bytes=20_000)},
)
