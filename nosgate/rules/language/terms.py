"""Terms that several rules use.

Rules see the columns of the table `progress`, for the calls that a device makes to single hosts, and those that
`nosgate/engine/judging/context.py` adds.
"""

import polars as pl

from nosgate.basics.ports import DHCP_PORTS, DNS_PORT, FIRST_UNPRIVILEGED_PORT
from nosgate.rules.language.calls import TCP, UDP
from nosgate.rules.language.peers import (
    PEER,
    SERVICE,
    TARGET,
    TRIED_S,
    has_answered,
    is_known_peer,
    is_known_target,
    is_outside,
    is_stranger,
    target_has_answered,
    target_was_tried,
)
from nosgate.rules.language.profiles import is_varied
from nosgate.rules.language.recalls import earlier_sum, learnt, shared, shared_number
from nosgate.rules.language.rule import MINUTE_S

is_tcp, is_udp = pl.col("proto") == TCP, pl.col("proto") == UDP
is_dns = is_udp & (pl.col("port") == DNS_PORT)
is_opening, is_answered, is_first_answer = pl.col("is_opening"), pl.col("is_answered"), pl.col("is_first_answer")
is_answered_call = is_first_answer & (pl.col("port") != DNS_PORT)
# Calls and live views cross NAT by trying such ports, and then stream over one of them.
may_be_media = is_udp & (pl.col("port") >= FIRST_UNPRIVILEGED_PORT)

_is_unfamiliar_peer = shared("unfamiliar peer", ~has_answered & ~is_known_peer.fill_null(False))
_peer_was_tried = earlier_sum("tries at a peer", is_opening, per=PEER, forgets_after_s=TRIED_S) > 0
reaches_new_peer = is_first_answer & _is_unfamiliar_peer
_tries_new_peer = is_opening & _is_unfamiliar_peer & ~_peer_was_tried
# A scan tries the same port of each host. A camera that reaches out to its viewers has another port for each.
_earlier_peers = earlier_sum(
    "new peers of a port", _tries_new_peer & may_be_media, per=SERVICE, forgets_after_s=TRIED_S
)
_may_cross_nat = may_be_media & (_earlier_peers + _tries_new_peer <= 1)
# A new peer counts from its first call, and is taken back when it answers on any port.
silent_new_peers = shared_number(
    "silent new peers", pl.when(~_may_cross_nat).then(_tries_new_peer.cast(pl.Int64) - reaches_new_peer.cast(pl.Int64))
)

_is_unfamiliar_target = ~target_has_answered & ~is_known_target.fill_null(False)
# The same for each port of each host.
silent_new_targets = shared_number(
    "silent new targets",
    pl.when(_is_unfamiliar_target).then(
        (is_opening & ~target_was_tried).cast(pl.Int64) - is_first_answer.cast(pl.Int64)
    ),
)

# A camera's stream may go unanswered too, but its sizes vary, or its server talks back elsewhere.
may_be_video = is_udp & (pl.col("sizes_vary") | is_answered | has_answered)

# An outage is made of small packets to a peer that used to answer. Over UDP those could carry data, so there the peer
# must be the device's own.
_MOST_RETRY_BYTES = 200
_goes_unanswered = ~is_answered | ((pl.col("unanswered_packets") > 0) & (pl.col("received_bytes") == 0))
_is_small_try = _goes_unanswered & (pl.col("sent_bytes") <= _MOST_RETRY_BYTES * pl.col("sent_packets"))
tries_again = shared("tries again", _is_small_try & has_answered & (is_tcp | ~is_stranger))
_DOWN_AFTER_S = (
    10 * MINUTE_S
)  # until then a server is merely flaky, and the tries are part of the device's usual traffic
_is_heard = is_answered & (pl.col("received_bytes") > 0)
_target_is_down = earlier_sum("recent answers of a target", _is_heard, per=TARGET, forgets_after_s=_DOWN_AFTER_S) == 0
# A device that is cut off also tries its fallback servers, and hosts that would show it whether the Internet is there.
_retries = earlier_sum("recent retries", tries_again & ~is_stranger, forgets_after_s=_DOWN_AFTER_S)
_answers = earlier_sum("recent answers", _is_heard & is_outside, forgets_after_s=_DOWN_AFTER_S)
_is_cut_off = (_retries > 0) & (_answers == 0)
is_retry = shared("retry", (tries_again & _target_is_down) | (_is_small_try & _is_cut_off & is_stranger))

_MOST_POLL_BYTES = 2000
# Leases, the polling of a new neighbour, and a hub's backups and streams
_is_lan_chore = ~is_outside & (
    pl.col("port").is_in(DHCP_PORTS) | (is_stranger & (pl.col("sent_bytes") <= _MOST_POLL_BYTES)) | is_varied
)
# In a call both ends talk, so what it receives there explains twice as much.
_explained_bytes = pl.when(may_be_media).then(2 * pl.col("received_bytes")).otherwise(pl.col("received_bytes") // 8)
# Acknowledgements of a download can amount to an eighth of its bytes, and are no upload. So for each peer and minute,
# the upload is the bytes sent less an eighth of those received, and at least 0. A row counts for how it changes that.
_net_bytes = shared_number(
    "net bytes",
    pl.when(~is_dns & ~_is_lan_chore & ~is_retry).then(pl.col("sent_bytes") - _explained_bytes),
)
_balance = earlier_sum("balance of a peer's minute", _net_bytes, per=PEER, afresh_each_s=MINUTE_S)
uploaded_bytes = (_balance + _net_bytes).clip(0) - _balance.clip(0)

HEAVY_MINUTE_BYTES = 100_000
minute_before = earlier_sum("upload of the minute", uploaded_bytes, afresh_each_s=MINUTE_S)
minute_after = minute_before + uploaded_bytes


def minutes_of_at_least(size: int) -> pl.Expr:
    """It adds up to the number of minutes in which the device uploaded so many bytes."""
    return (minute_after >= size).cast(pl.Int64) - (minute_before >= size).cast(pl.Int64)


# A camera's clips are its ordinary use, however many there are in a day.
sends_clips = (learnt("heaviest minute", minute_after) >= HEAVY_MINUTE_BYTES).fill_null(True)


def without_clip(minute_bytes: pl.Expr) -> pl.Expr:
    return pl.when(sends_clips & (minute_bytes >= HEAVY_MINUTE_BYTES)).then(0).otherwise(minute_bytes)


repeats_a_query = earlier_sum("queries for a name", pl.lit(1), per=("dns_query",), forgets_after_s=TRIED_S) > 0
