"""A stream to the Internet that gets no answer, and is too heavy for video. A real stream slows down to fit its link."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import has_answered, is_outside
from nosgate.rules.language.rule import MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.terms import may_be_video

_unanswered_bytes = pl.when(may_be_video & is_outside).then(
    pl.col("sent_bytes") * pl.col("unanswered_packets") // pl.col("sent_packets").clip(1)
)


def _stream(bits_per_s: float, for_s: float) -> Calls:
    size = round(bits_per_s / 8)
    return Calls(
        every_s=1,
        for_s=for_s,
        proto=UDP,
        is_answered=False,
        sizes_vary=True,
        sent_bytes=size,
        sent_packets=size // 1200,
    )


RULE = Rule(
    name="flood-of-link",
    kind="flood",
    counts=_unanswered_bytes,
    limits=(
        Limit(
            span_s=10,
            uplink_share=0.9,
            why="Video that filled the uplink would lose its own packets.",
            example=_stream(25e6, 10),
        ),
        Limit(
            span_s=MINUTE_S,
            any_device=37.5e6,
            guard=Guard("heard", pl.when(has_answered).then(_unanswered_bytes), most_share=0.5),
            why="That is 5 Mb/s for a minute. Whoever watches such a stream sends reports on it.",
            example=_stream(7e6, 120),
        ),
    ),
    sentence="sent {size} to {whom} without an answer in {span}",
    advice="It may be taking part in an attack on that host. Unplug it, reset it and update it.",
    must_not_fire={"a camera's stream": _stream(3e6, 600)},
)
