"""Heavy uploads in a large part of the time, with pauses between them."""

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import HEAVY_MINUTE_BYTES, minutes_of_at_least


def _clips(clip_s: float, pause_s: float) -> Calls:
    return Calls(
        every_s=5, for_s=5 * HOUR_S, hosts=0, port=8883, sent_bytes=50_000, pause=(clip_s, pause_s), device="camera"
    )


RULE = Rule(
    name="long-upload",
    kind="upload",
    counts=minutes_of_at_least(HEAVY_MINUTE_BYTES),
    limits=(
        Limit(
            span_s=HOUR_S,
            least=40,
            why="Clips last a minute or less, so even a party at the door does not fill two thirds of an hour.",
            example=_clips(10 * MINUTE_S, 2 * MINUTE_S),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=80,
            why="That is a third of the time, or a clip every six minutes.",
            example=_clips(5 * MINUTE_S, 7 * MINUTE_S),
        ),
    ),
    sentence="uploaded heavily to {whom} during {count} minutes in {span}",
    advice="Check whether someone was watching it or backing it up. If not, unplug it, and change its passwords.",
    must_not_fire={"a clip every ten minutes": _clips(45, 9 * MINUTE_S)},
)
