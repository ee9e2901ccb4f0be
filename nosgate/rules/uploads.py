"""Far more data sent than the device ever did. The less usual the peer or the service, the less is too much."""

from functools import partial

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.limits import LASTING_S
from nosgate.rules.language.peers import is_known_service, is_named, is_stranger, is_unexplained
from nosgate.rules.language.profiles import is_varied
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import may_be_media
from nosgate.rules.language.volume import (
    EXCESS,
    HEAVY_MINUTE_BYTES,
    has_sent_a_clip,
    minutes_of_at_least,
    sends_clips,
    uploaded_bytes,
)

_ADVICE = "Check whether someone was watching it or backing it up. If not, unplug it, and change its passwords."
_to_its_cloud = partial(Calls, every_s=1, for_s=10, hosts=0, port=8883, sent_bytes=3_000_000)
_clips = partial(Calls, every_s=1, for_s=3 * HOUR_S, pause=(30, 20 * MINUTE_S), sent_bytes=50_000, device="camera")
_own_clips = partial(_clips, hosts=0, port=8883)


def _once_or_thrice(once: float, thrice: float, why: str, like: "partial[Calls]") -> tuple[Limit, Limit]:
    """So many bytes in one go, or fewer in three steps of four hours."""
    return (
        Limit(span_s=16 * MINUTE_S, least=once, why=why, example=like(sent_bytes=int(once / 10))),
        Limit(span_s=LASTING_S, least=thrice, busy_steps=3, why=why, example=like(sent_bytes=int(thrice / 50))),
    )


UPLOAD = Rule(
    name="upload",
    kind="upload",
    counts=uploaded_bytes,
    limits=(
        Limit(span_s=10, least=15e6, why="That is 12 Mb/s, which is above a camera's stream.", example=_to_its_cloud()),
        Limit(
            span_s=12 * MINUTE_S,
            measure="lowest",
            least=20_000,
            why="A clip or a report is over in minutes. A copy of stored data leaves no minute free.",
            example=_to_its_cloud(every_s=10, for_s=900, sent_bytes=10_000),
        ),
        Limit(
            span_s=LASTING_S,
            least=500e6,
            why="That is fifty long clips. Without it, short bursts could carry any amount.",
            example=_own_clips(sent_bytes=1_000_000, pause=(60, 600)),
        ),
        Limit(
            span_s=5 * HOUR_S,
            measure="lowest hour",
            least=100_000,
            most_uneven=1.1,
            why="A camera's busy hours can be roughly alike by chance, but only a program makes five of them the same.",
            example=_to_its_cloud(every_s=HOUR_S, for_s=6 * HOUR_S, device="camera"),
        ),
    ),
    sentence=EXCESS,
    advice=_ADVICE,
    must_not_fire={
        "a clip of three minutes": _to_its_cloud(for_s=180, sent_bytes=200_000),
        "the acknowledgements of a download": _to_its_cloud(for_s=1200, sent_bytes=30_000, received_bytes=1_000_000),
        "a video call": _clips(pause=None, proto=UDP, port=8801, sent_bytes=300_000, received_bytes=200_000),
    },
)

BURST_UPLOAD = Rule(
    name="burst-upload",
    kind="upload",
    # One of a hub's many services may take a large report.
    counts=pl.when(has_sent_a_clip.is_null() | ~has_sent_a_clip & (is_stranger | ~is_varied)).then(uploaded_bytes),
    limits=_once_or_thrice(50e6, 15e6, "Logs and a first clip are less.", partial(_own_clips, device="sensor")),
    sentence=EXCESS,
    advice="If it is a camera that was idle at first, have it relearnt. If not, unplug it, and change its passwords.",
    must_not_fire={"a camera's clips": _own_clips(sent_bytes=200_000), "a few reports": _own_clips(device="sensor")},
)

_is_live_view = sends_clips & may_be_media
STRANGER_UPLOAD = Rule(
    name="stranger-upload",
    kind="upload",
    counts=pl.when(((is_stranger & is_named) | is_unexplained) & ~_is_live_view).then(uploaded_bytes),
    limits=_once_or_thrice(20e6, 3e6, "A crash report to a new service is smaller, and comes once.", _clips),
    sentence="uploaded {size} to {whom}, which it never called while it learnt, in {span}",
    advice="Check whether it was linked to a new storage service. If not, unplug it, and change its passwords.",
    must_not_fire={
        "clips to its own cloud": _clips(peer_name="clips.cloud.example"),
        "live views": _clips(proto=UDP, port=40_000),
    },
)

NEW_SERVICE_UPLOAD = Rule(
    name="new-service-upload",
    kind="upload",
    counts=pl.when(~is_known_service).then(uploaded_bytes),
    limits=(
        Limit(span_s=10, least=5e6, why="A third of the usual limit is strange there.", example=_to_its_cloud(port=21)),
    ),
    sentence="sent {size} to {whom}, a service that it never used, in {span}",
    advice="Check whether someone began to use a new feature of it. If not, unplug it, and change its passwords.",
    must_not_fire={"as much to its own service": _to_its_cloud()},
)

LONG_UPLOAD = Rule(
    name="long-upload",
    kind="upload",
    counts=minutes_of_at_least(HEAVY_MINUTE_BYTES),
    limits=tuple(
        Limit(
            span_s=span_s,
            least=minutes,
            why="Clips last a minute or less, so even a party at the door does not fill so much of the time.",
            example=_own_clips(every_s=5, pause=(10 * MINUTE_S, 2 * MINUTE_S)),
        )
        for span_s, minutes in ((HOUR_S, 40), (LASTING_S, 80))
    ),
    sentence="uploaded heavily to {whom} during {count} minutes in {span}",
    advice=_ADVICE,
    must_not_fire={"a clip every ten minutes": _own_clips(for_s=5 * HOUR_S, pause=(45, 9 * MINUTE_S))},
)
