"""Far more data sent than the device ever did."""

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import uploaded_bytes

RULE = Rule(
    name="upload",
    kind="upload",
    counts=uploaded_bytes,
    limits=(
        Limit(
            span_s=10,
            least=15e6,
            why="That is 12 Mb/s, which is above a camera's stream.",
            example=Calls(every_s=1, for_s=10, sent_bytes=3_000_000),
        ),
        Limit(
            span_s=12 * MINUTE_S,
            measure="lowest",
            least=20_000,
            why="A clip or a report is over in minutes. A copy of stored data leaves no minute free.",
            example=Calls(every_s=10, for_s=900, sent_bytes=10_000),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=500e6,
            why="That is fifty long clips. Without it, short bursts could carry any amount.",
            example=Calls(every_s=1, for_s=4 * HOUR_S, sent_bytes=1_000_000, pause=(60, 600), device="camera"),
        ),
        Limit(
            span_s=5 * HOUR_S,
            measure="lowest hour",
            least=100_000,
            most_uneven=1.1,
            why="A camera's busy hours can be roughly alike by chance, but only a program makes five of them the same.",
            example=Calls(every_s=HOUR_S, for_s=6 * HOUR_S, hosts=0, port=8883, sent_bytes=2_000_000, device="camera"),
        ),
    ),
    sentence="uploaded {size} in {span}, with the excess going to {whom}",
    advice="Check whether someone was watching it or backing it up. If not, unplug it, and change its passwords.",
    must_not_fire={
        "a clip of three minutes": Calls(every_s=1, for_s=180, sent_bytes=200_000),
        "the acknowledgements of a long download": Calls(
            every_s=1, for_s=1200, sent_bytes=30_000, received_bytes=1_000_000
        ),
    },
)
