"""Who a peer is, and whether the device knows it. Clouds rotate their addresses, so a peer is its name where it has one.

What begins with `is_known` is null while the device learns. Nobody is a stranger then.
"""

import polars as pl

from nosgate.basics.ports import DNS_PORT
from nosgate.rules.language.recalls import distinct, earlier_sum, learnt, shared
from nosgate.rules.language.rule import DAY_S, MINUTE_S
from nosgate.rules.language.terms import is_answered, is_first_answer, is_opening, is_tcp

PEER = ("peer_id",)  # its registrable domain, or else its address
HOST = ("peer_hi", "peer_lo")
SERVICE = ("proto", "port")
TARGET = (*HOST, *SERVICE)

is_named, is_outside = pl.col("peer_name").is_not_null(), ~pl.col("is_on_lan")
is_known_service = learnt("known services", pl.lit(True), per=SERVICE) > 0
TRIED_S = 30 * MINUTE_S
target_was_tried = earlier_sum("tries at a target", is_opening, per=TARGET, forgets_after_s=TRIED_S) > 0
# A scan tries some hosts before its alert stops the learning, and those must not become known. So a TCP target is
# learnt only if it answered, or was tried again.
_is_in_use = is_answered | ~is_tcp | (is_opening & target_was_tried)
is_known_target = learnt("known targets", _is_in_use, per=TARGET) > 0
is_known_domain = learnt("known domains", is_named, per=PEER) > 0

# One address of a shared cloud serves many names. So a known address vouches for a name only if it had none before.
_KNOWN_BY_NAME, KNOWN_BY_ADDRESS = 1, 2
_known_host = learnt(
    "known hosts", pl.when(is_named).then(_KNOWN_BY_NAME).when(_is_in_use).then(KNOWN_BY_ADDRESS), per=HOST
)
is_known_by_address = _known_host == KNOWN_BY_ADDRESS
is_known_peer = pl.when(is_named).then(is_known_domain | is_known_by_address).otherwise(_known_host > 0)
is_stranger = shared("stranger", ~is_known_peer)

has_answered = earlier_sum("answers of a peer", is_answered, per=PEER, forgets_after_s=7 * DAY_S) > 0

# A device that gets addresses from its cloud, or whose look-ups are encrypted, keeps meeting hosts without a name. Any
# device meets a few, such as those that it had looked up before the recording began.
_LEAST_NAMELESS_HOSTS, _LEAST_NAMELESS_SHARE = 3, 0.2
target_has_answered = earlier_sum("answers of a target", is_first_answer, per=TARGET, forgets_after_s=DAY_S) > 0
_is_met = is_first_answer & ~target_has_answered


def _met_while_learning(name: str, when: pl.Expr) -> pl.Expr:
    return learnt(
        name, earlier_sum(f"{name} so far", when, per=SERVICE, forgets_after_s=30 * DAY_S) + when, per=SERVICE
    )


_hosts, _nameless = (
    _met_while_learning("hosts met", _is_met),
    _met_while_learning("nameless hosts met", _is_met & ~is_named),
)
is_nameless_as_usual = ((_nameless >= _LEAST_NAMELESS_HOSTS) & (_nameless >= _LEAST_NAMELESS_SHARE * _hosts)).fill_null(
    True
)
# An address that the device never looked up, on a service whose hosts it always did look up, or on a new one.
is_unexplained = shared("unexplained", is_stranger & ~is_named & ~is_nameless_as_usual)

# A browser that turns to encrypted DNS goes on calling sites by name, but asks for none in the clear.
_SOME_SITES = 5
_is_query = (pl.col("port") == DNS_PORT) | pl.col("dns_query").is_not_null()
_has_asked = _is_query | (earlier_sum("recent queries", _is_query, forgets_after_s=TRIED_S) > 0)
_is_unasked = is_first_answer & is_named & ~_has_asked & (learnt("any query", _is_query) > 0)
_seems_to_hide = (
    distinct("sites not asked for", PEER, when=_is_unasked, within_s=TRIED_S, most=_SOME_SITES) >= _SOME_SITES
)
hides_look_ups = earlier_sum("calls without look-ups", _seems_to_hide, forgets_after_s=DAY_S) > 0
