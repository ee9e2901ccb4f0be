"""What a device is taken for, by its traffic or by its owner's word. `nosgate/model/profiles.py` says what follows."""

import polars as pl

from nosgate.basics.ports import WEB_PORTS
from nosgate.model.profiles import COMPUTER, HUB, RESOLVER, SERVER, SMALL
from nosgate.rules.language.peers import PEER, has_answered, is_named, is_outside
from nosgate.rules.language.recalls import busy_steps, distinct, earlier_sum, learnt, shared, shared_number
from nosgate.rules.language.rule import DAY_S, HALF_HOUR_S, MINUTE_S
from nosgate.rules.language.terms import is_answered, is_first_answer, is_high_port, is_tcp

# The owners whose sites it calls in a day. A plug or a camera has two or three, and a computer in use hundreds.
VARIED_OWNERS, _PERSONS_OWNERS = 10, 40
_GLANCE_SITES, _BROWSING_SITES, _BROWSING_S = 3, 15, 10 * MINUTE_S  # new ones
_HALF_HOURS = 4  # with such sites, within 15 hours. Fewer may be an update that tries its mirrors.
_POLLED_PARTIES = 4  # the recorded small devices poll none
_FOR_GOOD_S = 3650 * DAY_S
VARIED_RECALL, PERSON_RECALL, CALLS_RECALL = "browsing", "use by a person", "any call"  # migrations fill these


def _ever(name: str, when: pl.Expr) -> pl.Expr:
    return when | (earlier_sum(name, when, forgets_after_s=_FOR_GOOD_S) > 0)


def _is_a_habit(name: str, when: pl.Expr) -> pl.Expr:
    return when & (busy_steps(f"half hours of {name}", when, per=(), step_s=HALF_HOUR_S, steps=30) >= _HALF_HOURS)


_is_learning, _given = pl.col("learnt_s") == 0, pl.col("given_profile")
_is_web_call = is_first_answer & is_outside & pl.col("port").is_in(WEB_PORTS)
_new_sites = distinct("new sites", PEER, when=_is_web_call & ~has_answered, within_s=_BROWSING_S, most=_BROWSING_SITES)
_owners = distinct("owners of sites", ("owner_id",), when=_is_web_call, within_s=DAY_S, most=_PERSONS_OWNERS)
_browses = _new_sites >= _BROWSING_SITES

# A computer may have slept while it learnt. It then made no call at all, or sought other computers as desktop systems do.
_never_called = learnt(CALLS_RECALL, pl.lit(True)) == 0
_may_have_slept = _never_called | (learnt("sought workstations", pl.col("seeks_workstations")) > 0)
_is_undecided = _is_learning | _may_have_slept.fill_null(False)
# If any other device takes up many services later, the rule `browsing` tells its owner.
_is_believed = _is_undecided | pl.col("seeks_workstations")
_shows_variety = shared(
    "shows variety", (_is_believed & (_browses | (_owners >= VARIED_OWNERS))) | _is_a_habit("browsing", _browses)
)
_was_varied = earlier_sum(VARIED_RECALL, _shows_variety, forgets_after_s=_FOR_GOOD_S) > 0
_has_many_services = _was_varied | _shows_variety
turns_varied = _shows_variety & ~_was_varied & ~_is_undecided & _given.is_null()
# A speaker has a fixed list of services, and a person keeps finding new ones. In its first hours all are new.
_is_settled = busy_steps("half hours of a device", pl.lit(True), per=(), step_s=HALF_HOUR_S, steps=30) > _HALF_HOURS
_finds_sites = _is_settled & (_new_sites >= _GLANCE_SITES)
_has_a_user = _has_many_services & _ever(
    PERSON_RECALL, (_owners >= _PERSONS_OWNERS) | _is_a_habit("new sites", _finds_sites)
)

_polled_id = shared_number("polled_id", pl.when(is_outside).then("owner_id").otherwise("peer_id"))
_POLLED, _is_poll = (_polled_id.meta.output_name(),), is_first_answer & is_tcp
_is_polled = _is_poll & (busy_steps("polls", _is_poll, per=_POLLED, step_s=HALF_HOUR_S, steps=8) >= 7)
_polled = distinct("polled parties", _POLLED, when=_is_polled, within_s=HALF_HOUR_S, most=_POLLED_PARTIES)
_polls_many = learnt("most polled parties", _polled).fill_null(0) >= _POLLED_PARTIES


def _has_role(role: str) -> pl.Expr:
    """Once its habits are known, a neighbour's calls cannot change what a device is taken for."""
    return _ever(f"role {role}", pl.col(role) & _never_called.fill_null(True))


shown_profile = shared_number(
    "profile",
    pl.when(_has_a_user)
    .then(COMPUTER)
    .when(_has_role("serves_files"))
    .then(SERVER)
    .when(_has_role("serves_dns"))
    .then(RESOLVER)
    .when(_has_many_services & _ever("role of a workstation", pl.col("seeks_workstations")))
    .then(COMPUTER)
    .when(_has_many_services | _polls_many)
    .then(HUB)
    .otherwise(SMALL),
)
profile = _given.fill_null(shown_profile)
# A tablet that slept while it learnt must not be reported for each page. So any device is let off while it browses.
_just_browsed = _browses | (earlier_sum("recent browsing", _browses, forgets_after_s=_BROWSING_S) > 0)
judged_as = pl.when(_just_browsed & _given.is_null()).then(COMPUTER).otherwise(profile)
# Whether new parties come and go on it all the time.
is_varied = shared("varied", profile.is_in([HUB, COMPUTER]) | (_has_many_services & (profile != SMALL)))
# Whether polling one more service is what it is for.
takes_integrations = (profile == HUB) & (_polls_many | _given.is_not_null())

# File sharing moves much data with many strangers, on their high ports. A peer-to-peer bot moves little.
_SHARING_PEERS, _SHARED_BYTES = 5, 50_000
_bytes = pl.when(is_outside & is_high_port & ~is_named).then(pl.col("sent_bytes") + pl.col("received_bytes"))
_moves_much = (
    earlier_sum("bytes of a high port", _bytes, per=PEER, forgets_after_s=_BROWSING_S) + _bytes >= _SHARED_BYTES
)
_sharers = distinct("sharers", PEER, when=_moves_much & is_answered, within_s=HALF_HOUR_S, most=_SHARING_PEERS)
shares_files = shared(
    "shares files",
    profile.is_in([COMPUTER, SERVER]) & (earlier_sum("sharing", _sharers >= _SHARING_PEERS, forgets_after_s=DAY_S) > 0),
)
