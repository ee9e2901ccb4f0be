"""Packets that are sent fast to a peer that does not answer."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.rule import Limit, Rule
from nosgate.rules.language.terms import may_be_video

RULE = Rule(
    name="flood",
    kind="flood",
    counts=pl.when(~may_be_video).then("unanswered_packets"),
    limits=(
        Limit(
            span_s=10,
            any_device=1000,
            least=200,
            suits_computers=True,
            why="A sound protocol slows down when nothing comes back, and does not keep up 100 packets a second.",
            example=Calls(every_s=1, for_s=10, proto=UDP, port=80, is_answered=False, sent_packets=500),
        ),
    ),
    sentence="sent {count} unanswered packets to {whom} in {span}",
    advice="It may be taking part in an attack on that host. Unplug it, reset it and update it.",
    must_not_fire={
        "as many packets that are answered": Calls(every_s=1, for_s=10, proto=UDP, sent_packets=500),
        "video, whose sizes vary": Calls(
            every_s=1, for_s=10, proto=UDP, is_answered=False, sent_packets=500, sizes_vary=True
        ),
    },
)
