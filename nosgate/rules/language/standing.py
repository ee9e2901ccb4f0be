"""Terms for the rules on command channels: whether the device keeps in touch with a party that is new to it.

A *party* is a new domain, a single name under a known domain, or an address that has no name. Its ports do not matter.
It *stands* at a *pace* if there is traffic with it in nearly every step of that length.

Say that a hub always kept one party standing on tcp/8883. Its *room* there is then 1. If it moves to another server, one
party still stands, and nothing is said. If it keeps calling the old one and a new one, that is *one too many*.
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
from nosgate.rules.language.profiles import is_varied
from nosgate.rules.language.recalls import busy_steps, distinct, earlier_sum, learnt, shared, shared_number
from nosgate.rules.language.rule import DAY_S, HALF_HOUR_S, HOUR_S, MINUTE_S
from nosgate.rules.language.terms import is_answered, is_dns, is_retry, is_udp

_party_id = shared_number("party_id", pl.when(is_named & ~is_stranger).then("name_id").otherwise("peer_id"))
PARTY = (_party_id.meta.output_name(),)
# For each pace: the length of a step, and how many of the latest steps are looked at. All but one must have traffic.
PACES = {"minutes": (MINUTE_S, 12), "five minutes": (5 * MINUTE_S, 8), "half hours": (HALF_HOUR_S, 8)}
# A party that has been quiet for this long was replaced.
_REPLACED_AFTER_S = {"minutes": 10 * MINUTE_S, "five minutes": 20 * MINUTE_S, "half hours": 2 * HOUR_S}
# A party that averages more than this over its busy minutes is a stream or a download, which the rules on volume judge.
_MOST_BYTES_A_MINUTE = 50_000
_MOST_PARTIES = 16  # on one service; a device with more has no habits to speak of
_every_row = pl.lit(True)


def stands(name: str, when: pl.Expr, per: tuple[str, ...], step_s: int, steps: int) -> pl.Expr:
    return busy_steps(name, when, per=per, step_s=step_s, steps=steps) >= steps - 1


def _is_light(name: str, per: tuple[str, ...]) -> pl.Expr:
    starts_a_minute = earlier_sum(f"{name}'s rows of the minute", pl.lit(1), per=per, afresh_each_s=MINUTE_S) == 0
    excess = pl.col("sent_bytes") + pl.col("received_bytes") - _MOST_BYTES_A_MINUTE * starts_a_minute.cast(pl.Int64)
    return earlier_sum(f"{name}'s excess of bytes", excess, per=per, forgets_after_s=DAY_S) + excess < 0


is_light = shared("party is light", _is_light("party", PARTY))
_service_is_light = _is_light("service", SERVICE)
busy_at = {
    pace: busy_steps(f"party's {pace}", _every_row, per=PARTY, step_s=step_s, steps=steps)
    for pace, (step_s, steps) in PACES.items()
}
stands_at = {pace: is_light & (busy_at[pace] >= steps - 1) for pace, (_, steps) in PACES.items()}
_stands_at_all = shared("party stands", pl.any_horizontal(stands_at.values()))
# A party that had steady traffic while the device learnt still counts as present whenever it is called, however seldom.
_takes_room = _stands_at_all | (learnt("parties that stood", _stands_at_all, per=PARTY) > 0).fill_null(False)
_together = {
    pace: distinct(f"parties of {pace}", PARTY, when=_takes_room, per=SERVICE, within_s=within_s, most=_MOST_PARTIES)
    for pace, within_s in _REPLACED_AFTER_S.items()
}
_nameless_stood = (learnt("services with a standing address", _stands_at_all & ~is_named, per=SERVICE) > 0).fill_null(
    True
)


def _room(pace: str) -> pl.Expr:
    """How many parties may stand together: as many as the service had while learning."""
    step_s, steps = PACES[pace]
    slower = [pl.when(stands_at[other]).then(_together[other]) for other in PACES if PACES[other][0] >= step_s]
    # If a service had steady, light traffic while the device learnt, one steady party is allowed on it, even if that
    # traffic was spread over changing addresses.
    is_steady = _service_is_light & stands(f"service's {pace}", _every_row, SERVICE, step_s, 2 * steps)
    most = learnt(f"most peers of {pace}", pl.max_horizontal(*slower, is_steady.cast(pl.Int64)), per=SERVICE)
    # A device that normally uses addresses without names may use an old one and its replacement at the same time.
    # So where it learnt n parties, 2n - 1 are allowed.
    return pl.when(is_nameless_as_usual & _nameless_stood).then((2 * most - 1).clip(0)).otherwise(most)


# So many parties come and go on a computer's web ports that room means nothing there.
_cannot_replace = is_varied & pl.col("port").is_in(WEB_PORTS)
is_one_too_many = {pace: _cannot_replace | (_together[pace] > _room(pace)) for pace in PACES}

_is_known_name = learnt("known names", is_named, per=("name_id",)) > 0
is_new_name = is_named & ~is_stranger & ~is_known_by_address & ~_is_known_name
# A party that has stood for hours in the place of another is as good as known, unless it was reported at a quicker pace.
_is_reported = ~is_varied & is_stranger & stands_at["five minutes"] & is_one_too_many["five minutes"]
_was_reported = earlier_sum("reported parties", _is_reported, per=PARTY, forgets_after_s=DAY_S) > 0
_replaces = stands_at["half hours"] & ~is_one_too_many["half hours"] & (is_stranger | is_new_name) & ~_was_reported
_is_adopted = earlier_sum("adopted parties", _replaces, per=PARTY, forgets_after_s=30 * DAY_S) > 0
# A silent address on a known service is the device's own cloud, while that is down.
_may_be_down = ~is_named & is_known_service & ~is_answered & ~has_answered
# A new resolver or time server is a fallback. The rules on DNS judge what is asked of a resolver.
_MOST_TIME_QUERY_BYTES = 96  # with an IPv6 header
_asks_the_time = (
    is_udp & (pl.col("port") == NTP_PORT) & (pl.col("sent_bytes") <= _MOST_TIME_QUERY_BYTES * pl.col("sent_packets"))
)
_is_fallback = (is_dns | _asks_the_time) & is_known_service
# A peer on the LAN is a new neighbour, which UPnP and its like poll all day.
is_suspect = shared(
    "suspect party", (is_stranger | is_new_name) & is_outside & ~_is_adopted & ~_may_be_down & ~_is_fallback & ~is_retry
)
