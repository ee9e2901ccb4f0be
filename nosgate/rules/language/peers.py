"""Who a peer is, and whether the device knows it. Clouds rotate their addresses, so a peer is its name where it has one.

What begins with `is_known` is null while the device learns.
"""

import polars as pl

from nosgate.rules.language.recalls import busy_steps, earlier_sum, learnt, shared
from nosgate.rules.language.rule import DAY_S, HALF_HOUR_S

PEER = ("peer_id",)  # its registrable domain, or else its address
HOST = ("peer_hi", "peer_lo")
SERVICE = ("proto", "port")
TARGET = (*HOST, *SERVICE)

is_named, is_outside = pl.col("peer_name").is_not_null(), ~pl.col("is_on_lan")
is_known_service = learnt("known services", pl.lit(True), per=SERVICE) > 0
is_known_target = learnt("known targets", pl.lit(True), per=TARGET) > 0
is_known_domain = learnt("known domains", is_named, per=PEER) > 0

# One address of a shared cloud serves many names. So a known address vouches for a name only if it had none before.
_KNOWN_BY_NAME, KNOWN_BY_ADDRESS = 1, 2
_known_host = learnt("known hosts", pl.when(is_named).then(_KNOWN_BY_NAME).otherwise(KNOWN_BY_ADDRESS), per=HOST)
is_known_by_address = _known_host == KNOWN_BY_ADDRESS
is_known_peer = pl.when(is_named).then(is_known_domain | is_known_by_address).otherwise(_known_host > 0)
is_stranger = shared("stranger", ~is_known_peer)

has_answered = earlier_sum("answers of a peer", pl.col("is_answered"), per=PEER, forgets_after_s=7 * DAY_S) > 0

# A device that gets addresses from its cloud, or whose look-ups are encrypted, keeps meeting hosts without a name. The
# names that a device had looked up before the recording began show in one half hour or two.
_LEAST_HALF_HOURS = 3
_is_first_nameless = ~is_named & (earlier_sum("rows of a target", ~is_named, per=TARGET, forgets_after_s=DAY_S) == 0)
_nameless_half_hours = learnt(
    "half hours with a new nameless host",
    busy_steps("lately met nameless hosts", _is_first_nameless, per=SERVICE, step_s=HALF_HOUR_S, steps=31),
    per=SERVICE,
)
is_nameless_as_usual = (_nameless_half_hours >= _LEAST_HALF_HOURS).fill_null(True)
# An address that the device never looked up, on a service whose hosts it always did look up, or on a new one.
is_unexplained = shared("unexplained", is_stranger & ~is_named & ~is_nameless_as_usual)
