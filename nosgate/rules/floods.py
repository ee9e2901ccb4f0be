"""Packets or calls that are sent faster than any honest use needs."""

from functools import partial

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import has_answered, is_outside
from nosgate.rules.language.rule import MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.terms import is_answered, is_answered_call, is_udp

_ADVICE = "It may be taking part in an attack on that host. Unplug it, reset it and update it."
_OF_PACKETS = "sent {count} unanswered packets to {whom} in {span}"
_packets = partial(Calls, every_s=1, for_s=10, proto=UDP, is_answered=False, sent_packets=500)
_video = partial(_packets, sizes_vary=True)
_calls = partial(Calls, every_s=0.01, for_s=10, port=80)
# A camera's stream may go unanswered too, but its sizes vary, or its server talks back elsewhere.
_may_be_video = is_udp & (pl.col("sizes_vary") | is_answered | has_answered)

FLOOD = Rule(
    name="flood",
    kind="flood",
    counts=pl.when(~_may_be_video).then("unanswered_packets"),
    limits=(
        Limit(
            span_s=10,
            any_device=1000,
            least=200,
            suits_computers=True,
            why="A sound protocol slows down when nothing comes back, and does not keep up 100 packets a second.",
            example=_packets(),
        ),
    ),
    sentence=_OF_PACKETS,
    advice=_ADVICE,
    must_not_fire={"as many packets that are answered": _packets(is_answered=True), "video": _video()},
)

FLOOD_LIKE_VIDEO = Rule(
    name="flood-like-video",
    kind="flood",
    counts=pl.when(_may_be_video).then("unanswered_packets"),
    limits=(
        Limit(
            span_s=10,
            any_device=10_000,
            least=1000,
            why="A thousand full packets a second are 11 Mb/s, which is more than a home camera sends.",
            example=_video(),
        ),
    ),
    sentence=_OF_PACKETS,
    advice="Unless someone was streaming video from it, it may be attacking that host. Unplug it, reset it and update it.",
    must_not_fire={"a thin stream": _video(for_s=60, sent_packets=50)},
)

_unanswered_bytes = pl.when(_may_be_video & is_outside).then(
    pl.col("sent_bytes") * pl.col("unanswered_packets") // pl.col("sent_packets").clip(1)
)
FLOOD_OF_LINK = Rule(
    name="flood-of-link",
    kind="flood",
    counts=_unanswered_bytes,
    limits=(
        Limit(
            span_s=10,
            uplink_share=0.9,
            why="Video that filled the uplink would lose its own packets.",
            example=_video(sent_bytes=3_000_000),
        ),
        Limit(
            span_s=MINUTE_S,
            any_device=37.5e6,
            guard=Guard("heard", pl.when(has_answered).then(_unanswered_bytes), most_share=0.5),
            why="That is 5 Mb/s for a minute. Whoever watches such a stream sends reports on it.",
            example=_video(for_s=120, sent_bytes=900_000),
        ),
    ),
    sentence="sent {size} to {whom} without an answer in {span}",
    advice=_ADVICE,
    must_not_fire={"a camera's stream": _video(for_s=600, sent_bytes=375_000)},
)

FLOOD_OF_CALLS = Rule(
    name="flood-of-calls",
    kind="flood",
    counts=is_answered_call,
    limits=(
        Limit(
            span_s=10,
            least=60,
            guard=Guard("outside", is_answered_call & is_outside, least_share=0.5),
            why="A small device opens a handful of connections at once, but for a hundred in a burst of UPnP.",
            example=_calls(),
        ),
        Limit(
            span_s=15,
            any_device=600,
            why="The heaviest web pages open a few hundred connections.",
            example=_calls(is_on_lan=True),
        ),
    ),
    sentence="opened {count} connections to {whom} in {span}",
    advice=_ADVICE,
    must_not_fire={
        "the calls of a start-up": _calls(every_s=0.1, for_s=3, hosts=5),
        "a burst of UPnP": _calls(every_s=0.05, is_on_lan=True),
    },
)
