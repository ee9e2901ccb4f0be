"""Far more connections, or to far more sites, than the device usually makes."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.limits import for_minutes
from nosgate.rules.language.peers import PEER, is_known_domain, is_outside
from nosgate.rules.language.profiles import turns_varied
from nosgate.rules.language.recalls import earlier_sum
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Rule, Sign
from nosgate.rules.language.terms import is_answered_call

# An update is fetched in ranges, with a call for each. A handshake and a short answer bring far less than this.
_LEAST_RANGE_BYTES = 20_000
_surplus_bytes = pl.col("received_bytes") - _LEAST_RANGE_BYTES * is_answered_call.cast(pl.Int64)
_is_downloading = is_known_domain.fill_null(False) & (
    earlier_sum("download of a peer's minute", _surplus_bytes, per=PEER, afresh_each_s=MINUTE_S) > 0
)
_POLLING = Calls(every_s=10, for_s=HOUR_S, hosts=8)

MANY_CALLS = Rule(
    name="many-calls",
    kind="connections",
    counts=is_answered_call & is_outside & ~_is_downloading,  # UPnP comes in bursts of a hundred calls to the router
    limits=tuple(
        for_minutes(_POLLING, (60, 150), "A small device polls less than once a second, and updates briefly.")
    ),
    sentence="opened {count} connections to {whom} in {span}",
    advice="Check whether it was updated or set up anew at that time. If not, restart it, and see whether this returns.",
    must_not_fire={
        "a call every ten seconds": _POLLING,
        "an update in ranges": Calls(every_s=0.25, for_s=60, received_bytes=100_000, peer_name="api.cloud.example"),
        "a burst of UPnP": Calls(every_s=0.1, for_s=20, port=5000, is_on_lan=True),
    },
)

BROWSING = Rule(
    name="browsing",
    kind="connections",
    limits=(
        Sign(
            name="turns computer",
            when=turns_varied,
            says="it is judged as one from now on, so fewer limits hold for it",
            lasts_s=MINUTE_S,
            why="Otherwise an implant could shed its device's limits by visiting some sites.",
            example=Calls(every_s=10, for_s=3 * HOUR_S, hosts=1000),
        ),
    ),
    sentence="has begun to visit many new sites, such as {peer}, as only a computer or a phone does; {sign}",
    advice="If it is a computer, a phone or a television, all is well. If not, unplug it, reset it and have it relearnt.",
    same_targets="none",
    must_not_fire={
        "one visit to many sites": Calls(every_s=10, for_s=10 * MINUTE_S, hosts=60),
        "a computer": Calls(every_s=10, for_s=3 * HOUR_S, hosts=1000, device="computer"),
    },
)
