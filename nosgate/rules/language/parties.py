"""Whether a device keeps in touch with a party that is new to it, and has no plain reason to.

A *party* is a new domain, a single name under a known domain, or an address that has no name. Its ports do not matter.
It *stands* at a pace if its traffic is light and persists.
"""

import polars as pl

from nosgate.basics.ports import NTP_PORT, WEB_PORTS
from nosgate.rules.language.peers import (
    SERVICE,
    has_answered,
    is_known_by_address,
    is_known_service,
    is_named,
    is_nameless_as_usual,
    is_outside,
    is_stranger,
)
from nosgate.rules.language.persistence import Pace, lately_busy, persists
from nosgate.rules.language.profiles import is_varied
from nosgate.rules.language.recalls import distinct, earlier_sum, learnt, shared, shared_number
from nosgate.rules.language.rule import DAY_S, HALF_HOUR_S, MINUTE_S
from nosgate.rules.language.silence import is_retry
from nosgate.rules.language.terms import is_answered, is_dns, is_udp

_party_id = shared_number("party_id", pl.when(is_named & ~is_stranger).then("name_id").otherwise("peer_id"))
PARTY = (_party_id.meta.output_name(),)
MINUTES, FIVE_MINUTES, HALF_HOURS = _PACES = (
    Pace("minutes", MINUTE_S, 12),
    Pace("five minutes", 5 * MINUTE_S, 8),
    Pace("half hours", HALF_HOUR_S, 8),
)
_every_row = pl.lit(True)

# A party that averages more than this over its busy minutes is a stream or a download, which the rules on volume judge.
MOST_BYTES_A_MINUTE = 50_000
_starts_a_minute = earlier_sum("party's rows of the minute", pl.lit(1), per=PARTY, afresh_each_s=MINUTE_S) == 0
_excess = pl.col("sent_bytes") + pl.col("received_bytes") - MOST_BYTES_A_MINUTE * _starts_a_minute.cast(pl.Int64)
is_light = shared(
    "party is light", earlier_sum("party's excess of bytes", _excess, per=PARTY, forgets_after_s=DAY_S) + _excess < 0
)
stands = {pace: is_light & persists("party's", _every_row, PARTY, pace) for pace in _PACES}
is_back = pl.any_horizontal(lately_busy("party's", _every_row, PARTY, pace) > 1 for pace in (FIVE_MINUTES, HALF_HOURS))

# Servers move. Say that a hub always kept one party standing on tcp/8883, so that it has *room* for one there. If it moves
# to another, one still stands, and nothing is said. If it keeps calling both, that is *one too many*.
_GONE_AFTER_S = {MINUTES: 10 * MINUTE_S, FIVE_MINUTES: 20 * MINUTE_S, HALF_HOURS: 4 * HALF_HOUR_S}
_MOST_PARTIES = 16  # on one service; a device with more has no habits to speak of
_stands_at_all = shared("party stands", pl.any_horizontal(stands.values()))
_takes_room = _stands_at_all | (learnt("parties that stood", _stands_at_all, per=PARTY) > 0).fill_null(False)
_present = {
    pace: distinct(f"parties of {pace.name}", PARTY, when=_takes_room, per=SERVICE, within_s=gone_s, most=_MOST_PARTIES)
    for pace, gone_s in _GONE_AFTER_S.items()
}
_nameless_stood = learnt("services with a standing address", _stands_at_all & ~is_named, per=SERVICE) > 0


def _room(pace: Pace) -> pl.Expr:
    as_slow = [pl.when(stands[other]).then(_present[other]) for other in _PACES if other.step_s >= pace.step_s]
    # Steady traffic that was spread over changing addresses makes room for one.
    is_steady = persists("service's light", is_light, SERVICE, pace._replace(steps=2 * pace.steps))
    most = learnt(f"most peers of {pace.name}", pl.max_horizontal(*as_slow, is_steady.cast(pl.Int64)), per=SERVICE)
    # Where it knows its servers by address, an old one and its successor may overlap.
    return pl.when(is_nameless_as_usual & _nameless_stood).then((2 * most - 1).clip(0)).otherwise(most)


_has_no_fixed_room = is_varied & pl.col("port").is_in(WEB_PORTS)
is_one_too_many = {pace: _has_no_fixed_room | (_present[pace] > _room(pace)) for pace in _PACES}

_is_new_name = is_named & ~is_stranger & ~is_known_by_address & (learnt("known names", is_named, per=("name_id",)) == 0)
# A party that has stood for hours in the place of another is as good as known, unless it was reported at a quicker pace.
_is_reported = ~is_varied & is_stranger & stands[FIVE_MINUTES] & is_one_too_many[FIVE_MINUTES]
_was_reported = earlier_sum("reported parties", _is_reported, per=PARTY, forgets_after_s=DAY_S) > 0
_succeeds = stands[HALF_HOURS] & ~is_one_too_many[HALF_HOURS] & (is_stranger | _is_new_name) & ~_was_reported
_MOST_TIME_QUERY_BYTES = 96  # with an IPv6 header
_asks_the_time = (
    is_udp & (pl.col("port") == NTP_PORT) & (pl.col("sent_bytes") <= _MOST_TIME_QUERY_BYTES * pl.col("sent_packets"))
)
_EXCUSES = {
    "it has replaced another": earlier_sum("adopted parties", _succeeds, per=PARTY, forgets_after_s=30 * DAY_S) > 0,
    "it is a neighbour, which UPnP and its like poll all day": ~is_outside,
    "it may be the device's own cloud, while that is down": ~is_named & is_known_service & ~is_answered & ~has_answered,
    "it is a resolver or a time server to fall back on": (is_dns | _asks_the_time) & is_known_service,
    "the device is cut off": is_retry,
}
is_new_party = shared("new party", (is_stranger | _is_new_name) & ~pl.any_horizontal(_EXCUSES.values()))
