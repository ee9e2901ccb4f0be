"""Unanswered UDP that may be video, and so is allowed far more than another flood."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.rule import Limit, Rule
from nosgate.rules.language.terms import may_be_video

RULE = Rule(
    name="flood-like-video",
    kind="flood",
    counts=pl.when(may_be_video).then("unanswered_packets"),
    limits=(
        Limit(
            span_s=10,
            any_device=10_000,
            least=1000,
            why="A thousand full packets a second are 11 Mb/s, which is more than a home camera sends.",
            example=Calls(every_s=1, for_s=10, proto=UDP, is_answered=False, sent_packets=2000, sizes_vary=True),
        ),
    ),
    sentence="sent {count} unanswered packets to {whom} in {span}",
    advice="Unless someone was streaming video from it, it may be attacking that host. Unplug it, reset it and update it.",
    must_not_fire={
        "a thin stream": Calls(every_s=1, for_s=60, proto=UDP, is_answered=False, sent_packets=50, sizes_vary=True)
    },
)
