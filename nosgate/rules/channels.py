"""A new party that the device keeps in touch with, as malware does with its control server.

A small device has few parties, so it is enough that one more persists. A computer or a hub gets new programs all the
time, so there it also takes something that a chat program or a VPN would not do. New connections hour
after hour are reported on both. What falls short of all that may be a suspect.
"""

from functools import partial

import polars as pl

from nosgate.basics.ports import ALWAYS_ON_PORTS, COMMON_PORTS, WEB_PORTS
from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.parties import (
    FIVE_MINUTES,
    HALF_HOURS,
    MINUTES,
    PARTY,
    is_back,
    is_light,
    is_new_party,
    is_one_too_many,
    stands,
)
from nosgate.rules.language.peers import (
    SERVICE,
    hides_look_ups,
    is_known_service,
    is_named,
    is_stranger,
    is_unexplained,
)
from nosgate.rules.language.persistence import Pace, persists
from nosgate.rules.language.profiles import is_varied, shares_files, takes_integrations
from nosgate.rules.language.recalls import busy_steps, earlier_sum, first, shared
from nosgate.rules.language.rule import DAY_S, HALF_HOUR_S, HOUR_S, MINUTE_S, RETURNS_WITHIN_S, Rule, Sign
from nosgate.rules.language.terms import is_high_port, is_opening, may_be_media

_SESSION = Pace("long session", MINUTE_S, 22)
_OFTEN, _ALL_DAY = Pace("often", 8 * MINUTE_S, 31), Pace("all day", 20 * MINUTE_S, 31)
_MOVING = Pace("moving", HALF_HOUR_S, 10)
_BUSY_CALLS = 50  # a call a minute, for the better part of an hour
_port, _SITE = pl.col("port"), "{n}.stranger.example"
_of_a_computer = partial(Calls, every_s=60, for_s=12 * HOUR_S, peer_name=_SITE, device="computer")
_of_a_sensor = partial(Calls, every_s=60, for_s=6 * HOUR_S, port=8883)


def _sign(name: str, when: pl.Expr, pace: Pace, says: str, why: str, example: Calls) -> Sign:
    """The device must have learnt for three times the pace's span, but at least 4 hours and at most 12."""
    has_learnt = pl.col("learnt_s") >= min(max(3 * pace.step_s * pace.steps, 4 * HOUR_S), 12 * HOUR_S)
    return Sign(name=name, when=when & has_learnt, says=says, lasts_s=pace.step_s, why=why, example=example)


def _on_a_small_device(pace: Pace, also: pl.Expr, every: str, why: str, example: Calls) -> Sign:
    when = ~is_varied & is_new_party & stands[pace] & is_one_too_many[pace] & also
    return _sign(pace.name, when, pace, f"there was traffic {every}", why, example)


# A session of under twenty minutes is ordinary use, if it is on a known service or may be a live view.
_is_no_session = ~(is_known_service | may_be_media) | persists("party's", is_new_party, PARTY, _SESSION)
# A vendor's own services have one label before the domain. A name with more may belong to anyone who rents a server there.
_labels = {name: pl.col(f"peer_{name}").str.count_matches(".", literal=True) for name in ("name", "domain")}
_may_be_tenant = _labels["name"] > _labels["domain"] + 1

_is_call = is_new_party & is_opening
_began_us = first(
    "party's first row", pl.when(is_new_party).then("start_us"), per=PARTY, forgets_after_s=RETURNS_WITHIN_S
)
_calls = is_opening + earlier_sum(
    "party's calls", _is_call, per=(*PARTY, _began_us.meta.output_name()), forgets_after_s=DAY_S
)
_is_usual_program = is_varied & is_named & _port.is_in(ALWAYS_ON_PORTS) | shares_files & is_high_port & ~is_named
_is_candidate = shared("candidate channel", is_new_party & is_light & is_one_too_many[HALF_HOURS] & ~_is_usual_program)
_is_busy = stands[FIVE_MINUTES] & (_calls >= _BUSY_CALLS) & ~may_be_media
_stands_among_many = is_varied & _is_candidate & is_stranger & (stands[HALF_HOURS] | _is_busy)
_was_not_looked_up = is_unexplained & ~_port.is_in(ALWAYS_ON_PORTS) & ~(hides_look_ups & _port.is_in(WEB_PORTS))
# A connection that is already open when a recording begins has no name, because its look-up came before.
_has_been_up = busy_steps("device's ten minutes", pl.lit(True), per=(), step_s=10 * MINUTE_S, steps=6) >= 3
_was_seen_to_open = earlier_sum("openings seen", _is_call & _has_been_up, per=PARTY, forgets_after_s=DAY_S) > 0
_is_no_integration = _is_candidate & ~takes_integrations

BEACON = Rule(
    name="beacon",
    kind="beacon",
    counts=_calls,
    began_us=_began_us,
    limits=(
        _on_a_small_device(
            MINUTES,
            is_stranger & _is_no_session,
            "in nearly every minute",
            "A bot that awaits orders calls once or twice a minute.",
            _of_a_sensor(for_s=HALF_HOUR_S),
        ),
        _on_a_small_device(
            FIVE_MINUTES,
            is_stranger,
            "nearly every five minutes",
            "Errands come at random, and leave gaps.",
            Calls(every_s=240, for_s=80 * MINUTE_S, hosts=20, peer_name=_SITE, ports=3),
        ),
        _on_a_small_device(
            HALF_HOURS,
            is_stranger | _may_be_tenant,
            "nearly every half hour",
            "A quiet implant calls a few times an hour, but never stops.",
            Calls(every_s=900, for_s=6 * HOUR_S, peer_name="tenant.region.cloud.example"),
        ),
        _sign(
            "odd port",
            _stands_among_many & ~_port.is_in(COMMON_PORTS),
            HALF_HOURS,
            "the port is uncommon",
            "Programs that people install keep to the common ports.",
            _of_a_computer(for_s=HOUR_S, port=4444),
        ),
        _sign(
            "no look-up",
            _stands_among_many & _port.is_in(COMMON_PORTS) & _was_not_looked_up & _was_seen_to_open,
            HALF_HOURS,
            "it never looked that address up",
            "They also look their servers up.",
            _of_a_computer(is_one_connection=True, peer_name=None),
        ),
        _sign(
            "often",
            _is_no_integration & (is_named | ~hides_look_ups) & persists("party's calls", _is_call, PARTY, _OFTEN),
            _OFTEN,
            "it opened a new one every few minutes",
            "Recorded implants call 500 times a day or more, and a computer's new programs under 50 times.",
            _of_a_computer(every_s=170, for_s=5 * HOUR_S),
        ),
        # Where the device knows its hosts by address, a new one may be where its own cloud has moved to.
        _sign(
            "all day",
            _is_no_integration & (is_named | _was_not_looked_up) & persists("party's calls", _is_call, PARTY, _ALL_DAY),
            _ALL_DAY,
            "it opened a new one nearly every twenty minutes",
            "A page that is left open may call as often, but seldom for longer than a working day.",
            _of_a_computer(every_s=900),
        ),
    ),
    sentence="kept in touch with the new peer {peer} on {service} for {span}, through {calls}; it was reported because {sign}",
    advice="Check whether it was updated or got a new program or service. If not, it may be taking orders: unplug it and reset it.",
    must_not_fire={
        "a server that takes the place of the usual one": _of_a_sensor(ends_keep_alive=True),
        "a new domain that takes its place": _of_a_sensor(for_s=12 * HOUR_S, peer_name=_SITE, ends_keep_alive=True),
        "its own cloud at new addresses": _of_a_sensor(port=443, hosts=3, peer_name="mqtt.cloud.example"),
        "another service of its vendor": Calls(every_s=900, for_s=8 * HOUR_S, peer_name="api.cloud.example"),
        "a new neighbour that it polls": _of_a_sensor(is_on_lan=True),
        "a long download": Calls(every_s=1, for_s=HOUR_S, received_bytes=100_000),
        "retries while the cloud is down": _of_a_sensor(is_answered=False),
        "a new mail account": _of_a_computer(every_s=300, port=993),
        "a new chat program": _of_a_computer(is_one_connection=True),
        "a new VPN": _of_a_computer(is_one_connection=True, proto=UDP, port=51_820, peer_name=None),
        "a new program that calls every half hour": _of_a_computer(every_s=1800, for_s=DAY_S),
    },
)

# A channel may move from address to address, so that none stands for long. A new relay for each live view is none.
_is_member = shared(
    "member of a moving channel",
    is_new_party & _was_not_looked_up & is_light & ~stands[HALF_HOURS] & ~_is_usual_program & (is_back | ~may_be_media),
)
_moves = _is_member & is_opening
_keeps_to_a_service = persists("calls to nameless hosts", _moves, SERVICE, _MOVING)
_keeps_returning = is_back & persists("returns to nameless hosts", _moves & is_back, (), _MOVING)
MOVING_BEACON = Rule(
    name="moving-beacon",
    kind="beacon",
    counts=earlier_sum("calls of a moving channel", _moves, forgets_after_s=RETURNS_WITHIN_S) + is_opening,
    began_us=first(
        "first nameless call", pl.when(_is_member).then("start_us"), per=SERVICE, forgets_after_s=RETURNS_WITHIN_S
    ),
    limits=(
        _sign(
            "ever new",
            _is_member & (_keeps_to_a_service | _keeps_returning),
            _MOVING,
            "it called one nearly every half hour",
            "A cloud hands out a new address for each errand too, but errands leave gaps.",
            Calls(every_s=900, for_s=6 * HOUR_S, hosts=100, port=449),
        ),
    ),
    sentence="kept calling new addresses that it never looked up, such as {peer} on {service}, for {span}, through {calls}; "
    "it was reported because {sign}",
    advice="Unless a peer-to-peer program runs on it, it may be taking orders: unplug it and reset it.",
    same_targets="any",
    must_not_fire={
        "a new relay for each call at the door": Calls(every_s=300, for_s=DAY_S, hosts=1000, proto=UDP, port=15_060),
        "hosts that it looks up": Calls(every_s=600, for_s=8 * HOUR_S, hosts=3, peer_name="mqtt.cloud.example"),
    },
)
