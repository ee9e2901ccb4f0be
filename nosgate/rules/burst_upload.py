"""Bursts of data from a device that never sent a clip."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import sends_clips, uploaded_bytes


def _bursts(bytes_per_s: int, burst_s: float, is_camera: bool = False) -> Calls:
    return Calls(
        every_s=1,
        for_s=3 * HOUR_S,
        hosts=0,
        port=8883,
        sent_bytes=bytes_per_s,
        pause=(burst_s, 20 * MINUTE_S),
        device="camera" if is_camera else "sensor",
    )


RULE = Rule(
    name="burst-upload",
    kind="upload",
    counts=pl.when(~sends_clips).then(uploaded_bytes),
    limits=(
        Limit(
            span_s=16 * MINUTE_S,
            least=50e6,
            why="A camera that was idle while it learnt sends less than this in one clip.",
            example=_bursts(200_000, 600),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=15e6,
            busy_steps=3,
            why="Logs and crash reports come to a few MB.",
            example=_bursts(10_000, 300),
        ),
    ),
    sentence="uploaded {size} in {span}, with the excess going to {whom}",
    advice="If it is a camera that was idle at first, have it relearnt. If not, unplug it, and change its passwords.",
    must_not_fire={"a camera's clips": _bursts(200_000, 30, is_camera=True), "a few reports": _bursts(10_000, 30)},
)
