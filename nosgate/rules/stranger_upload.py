"""Bursts of data to a peer that is not the device's own."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import is_named, is_stranger, is_unexplained
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import may_be_media, sends_clips, uploaded_bytes

_is_live_view = sends_clips & may_be_media


def _clips(peer_name: str | None = None, proto: int = 6, port: int = 443, bytes_per_s: int = 50_000) -> Calls:
    return Calls(
        every_s=1,
        for_s=3 * HOUR_S,
        pause=(30, 20 * MINUTE_S),
        sent_bytes=bytes_per_s,
        peer_name=peer_name,
        proto=proto,
        port=port,
        device="camera",
    )


RULE = Rule(
    name="stranger-upload",
    kind="upload",
    counts=pl.when(((is_stranger & is_named) | is_unexplained) & ~_is_live_view).then(uploaded_bytes),
    limits=(
        Limit(
            span_s=16 * MINUTE_S,
            least=20e6,
            why="A crash report to a new service is smaller than this.",
            example=_clips(bytes_per_s=1_000_000),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=3e6,
            busy_steps=3,
            why="A device sends its data to its own cloud. A report to another comes once, and not three times.",
            example=_clips("store.stranger.example"),
        ),
    ),
    sentence="uploaded {size} to {whom}, which it never called while it learnt, in {span}",
    advice="Check whether it was linked to a new storage service. If not, unplug it, and change its passwords.",
    must_not_fire={
        "clips to its own cloud": _clips("clips.cloud.example"),
        "live views": _clips(proto=UDP, port=40_000),
    },
)
