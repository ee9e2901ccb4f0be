"""Calls that get no answer. Some are a scan's, and others those of a device that is cut off, or seeks a way to a friend."""

import polars as pl

from nosgate.basics.ports import BITTORRENT_PORTS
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
from nosgate.rules.language.profiles import is_varied, shares_files
from nosgate.rules.language.recalls import earlier_sum, shared, shared_number
from nosgate.rules.language.rule import MINUTE_S
from nosgate.rules.language.terms import is_answered, is_first_answer, is_high_port, is_opening, is_tcp, may_be_media

_is_unfamiliar_peer = shared("unfamiliar peer", ~has_answered & ~is_known_peer.fill_null(False))
_peer_was_tried = earlier_sum("tries at a peer", is_opening, per=PEER, forgets_after_s=TRIED_S) > 0
reaches_new_peer = is_first_answer & _is_unfamiliar_peer
_tries_new_peer = is_opening & _is_unfamiliar_peer & ~_peer_was_tried


def _peers_tried(name: str, when: pl.Expr, per: tuple[str, ...]) -> pl.Expr:
    return earlier_sum(name, _tries_new_peer & when, per=per, forgets_after_s=TRIED_S) + _tries_new_peer


# A scan tries the same port of each host. A camera's viewers, and those who share files, each have a port of their own.
_seeks_a_friend = may_be_media | (shares_files & is_high_port)
_on_its_port = _peers_tried("new peers of a port", _seeks_a_friend, SERVICE)
# A mesh VPN tries each private address that its friend has. Those lie in as many networks, and a scan goes through one.
_MOST_OWN_ADDRESSES = 100
_is_private = may_be_media & pl.col("is_private")
_in_its_network = _peers_tried("new peers of a network", _is_private, (*SERVICE, "network_id"))
_is_meshing = _is_private & (_in_its_network <= 1) & (_on_its_port <= _MOST_OWN_ADDRESSES)
_is_sharing = is_varied & pl.col("port").is_in(BITTORRENT_PORTS)
_is_no_probe = _seeks_a_friend & ((_on_its_port <= 1) | _is_meshing | _is_sharing)
# A new peer counts from its first call, and is taken back when it answers on any port.
silent_new_peers = shared_number(
    "silent new peers", pl.when(~_is_no_probe).then(_tries_new_peer.cast(pl.Int64) - reaches_new_peer.cast(pl.Int64))
)
# The same for each port of each host.
silent_new_targets = shared_number(
    "silent new targets",
    pl.when(~target_has_answered & ~is_known_target.fill_null(False)).then(
        (is_opening & ~target_was_tried).cast(pl.Int64) - is_first_answer.cast(pl.Int64)
    ),
)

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
