"""A new party that the device keeps in touch with, as malware does with its control server.

A small device has few parties, so one more is soon reported. A computer gets new programs all the time, so there it takes
hours, and something that a chat program or a VPN would not do. What falls short of that may still be a lead.

The first three signs are for small devices, the next two for computers, and the last two are for both, as is the rule
`moving-beacon`. `language/standing.py` explains the terms, and `language/profiles.py` says what a computer is.
"""

import polars as pl

from nosgate.basics.ports import ALWAYS_ON_PORTS, COMMON_PORTS
from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import (
    is_known_service,
    is_named,
    is_nameless_as_usual,
    is_stranger,
    is_unexplained,
)
from nosgate.rules.language.profiles import is_varied
from nosgate.rules.language.recalls import busy_steps, earlier_sum, first, shared
from nosgate.rules.language.rule import DAY_S, HOUR_S, MINUTE_S, RETURNS_WITHIN_S, Rule, Sign
from nosgate.rules.language.standing import (
    PACES,
    PARTY,
    is_light,
    is_one_too_many,
    is_suspect,
    stands,
    stands_at,
)
from nosgate.rules.language.terms import is_opening, may_be_media

_LEAST_LEARNT_S = 4 * HOUR_S
_THIRD_HOUR_S = 20 * MINUTE_S
# Of the 24 steps of five minutes in two hours: so many have a call if it calls often, even at random times.
_OFTEN_STEPS = 18
_BUSY_STEPS, _BUSY_CALLS = 10, 50  # that is a call a minute, for the better part of an hour
_FOUR_HOURS_STEPS, _TEN_HOURS_STEPS = 14, 31  # of twenty minutes, of which one may be empty
_port = pl.col("port")


def _has_learnt(span_s: int) -> pl.Expr:
    """Whether the device learnt for long enough: three times `span_s`, but at least 4 hours and at most 12."""
    return pl.col("learnt_s") >= min(max(3 * span_s, _LEAST_LEARNT_S), 12 * HOUR_S)


def _stands_too(pace: str) -> pl.Expr:
    step_s, steps = PACES[pace]
    return is_suspect & stands_at[pace] & is_one_too_many[pace] & _has_learnt(step_s * steps)


# Small devices. A session of under twenty minutes is ordinary use, if it is on a known service or may be a live view.
_is_long_session = stands("party's long session", is_suspect, PARTY, MINUTE_S, 20)
_is_no_session = ~(is_known_service | may_be_media) | _is_long_session
# A vendor's own services have one label before the domain, as in `api.vendor.example`. A name with more labels may
# belong to anyone who rents a server from that cloud.
_may_be_tenant = pl.col("peer_name").str.count_matches(".", literal=True) > (
    pl.col("peer_domain").str.count_matches(".", literal=True) + 1
)

_is_usual_program = is_varied & is_named & _port.is_in(ALWAYS_ON_PORTS)  # such as one that polls for mail
# Any device. A program that is merely in use keeps its connections, and does not open new ones hour after hour.
_is_candidate = shared(
    "candidate channel",
    is_suspect & is_light & is_one_too_many["half hours"] & ~_is_usual_program & _has_learnt(4 * HOUR_S),
)
_is_call = is_suspect & is_opening
_began_us = first(
    "party's first row", pl.when(is_suspect).then("start_us"), per=PARTY, forgets_after_s=RETURNS_WITHIN_S
)
_calls = (
    earlier_sum("party's calls", _is_call, per=(*PARTY, _began_us.meta.output_name()), forgets_after_s=DAY_S)
    + is_opening
)
_five_minutes_with_calls = busy_steps("party's calls in two hours", _is_call, per=PARTY, step_s=5 * MINUTE_S, steps=24)
_calls_often = (_five_minutes_with_calls >= _OFTEN_STEPS) & stands(
    "party's calls for four hours", _is_call, PARTY, _THIRD_HOUR_S, _FOUR_HOURS_STEPS
)
# Ten hours of calls count only if the peer has a name, or the device usually looks up its hosts on this service.
# Otherwise the new address may just be one that its own cloud has moved to.
_calls_all_day = stands("party's calls for ten hours", _is_call, PARTY, _THIRD_HOUR_S, _TEN_HOURS_STEPS) & (
    is_named | ~is_nameless_as_usual
)

# Computers. A connection that is already open when a recording begins has no name, because its look-up came before.
_has_been_up = busy_steps("device's ten minutes", pl.lit(True), per=(), step_s=10 * MINUTE_S, steps=6) >= 3
_was_seen_to_open = earlier_sum("openings seen", _is_call & _has_been_up, per=PARTY, forgets_after_s=DAY_S) > 0
_skips_look_up = is_unexplained & _was_seen_to_open & _port.is_in(COMMON_PORTS) & ~_port.is_in(ALWAYS_ON_PORTS)
_is_busy = (_five_minutes_with_calls >= _BUSY_STEPS) & (_calls >= _BUSY_CALLS) & ~may_be_media
_persists_on_a_computer = is_varied & _is_candidate & is_stranger & (stands_at["half hours"] | _is_busy)

_STRANGER = "{n}.stranger.example"

RULE = Rule(
    name="beacon",
    kind="beacon",
    counts=_calls,
    began_us=_began_us,
    limits=(
        Sign(
            name="minutes",
            when=~is_varied & is_stranger & _stands_too("minutes") & _is_no_session,
            says="there was traffic in nearly every minute",
            lasts_s=MINUTE_S,
            why="A bot that awaits orders calls once or twice a minute.",
            example=Calls(every_s=30, for_s=30 * MINUTE_S, port=8883),
        ),
        Sign(
            name="five minutes",
            when=~is_varied & is_stranger & _stands_too("five minutes"),
            says="there was traffic nearly every five minutes",
            lasts_s=5 * MINUTE_S,
            why="Errands come at random, and leave gaps.",
            example=Calls(every_s=240, for_s=80 * MINUTE_S, hosts=20, peer_name=_STRANGER, ports=3),
        ),
        Sign(
            name="half hours",
            when=~is_varied & (is_stranger | _may_be_tenant) & _stands_too("half hours"),
            says="there was traffic nearly every half hour",
            lasts_s=30 * MINUTE_S,
            why="A quiet implant calls a few times an hour, but never stops.",
            example=Calls(every_s=900, for_s=6 * HOUR_S, peer_name="tenant.region.cloud.example"),
        ),
        Sign(
            name="odd port",
            when=_persists_on_a_computer & ~_port.is_in(COMMON_PORTS),
            says="the port is uncommon",
            lasts_s=30 * MINUTE_S,
            why="Programs that people install keep to the common ports.",
            example=Calls(every_s=30, for_s=HOUR_S, port=4444, peer_name=_STRANGER, device="computer"),
        ),
        Sign(
            name="no look-up",
            when=_persists_on_a_computer & _skips_look_up,
            says="it never looked that address up",
            lasts_s=30 * MINUTE_S,
            why="They also look their servers up.",
            example=Calls(every_s=120, for_s=5 * HOUR_S, is_one_connection=True, device="computer"),
        ),
        Sign(
            name="often",
            when=_is_candidate & _calls_often,
            says="it opened a new one every few minutes",
            lasts_s=5 * MINUTE_S,
            why="Recorded implants call 500 times a day or more, and a computer's new programs under 50 times.",
            example=Calls(every_s=170, for_s=5 * HOUR_S, peer_name=_STRANGER, device="computer"),
        ),
        Sign(
            name="all day",
            when=_is_candidate & _calls_all_day,
            says="it opened a new one nearly every twenty minutes",
            lasts_s=_THIRD_HOUR_S,
            why="A page that is left open may call as often, but seldom for longer than a working day.",
            example=Calls(every_s=900, for_s=11 * HOUR_S, peer_name=_STRANGER, device="computer"),
        ),
    ),
    sentence="kept in touch with the new peer {peer} on {service} for {span}, through {calls}; it was reported because {sign}",
    advice="Check whether it was updated or got a new program or service. If not, it may be taking orders: unplug it and reset it.",
    must_not_fire={
        "a server that takes the place of the usual one": Calls(
            every_s=60, for_s=6 * HOUR_S, port=8883, ends_keep_alive=True
        ),
        "a new domain that takes its place": Calls(
            every_s=60, for_s=12 * HOUR_S, port=8883, peer_name=_STRANGER, ends_keep_alive=True
        ),
        "its own cloud at new addresses": Calls(every_s=60, for_s=6 * HOUR_S, hosts=3, peer_name="mqtt.cloud.example"),
        "a busy day with another service of its vendor": Calls(
            every_s=900, for_s=8 * HOUR_S, peer_name="api.cloud.example"
        ),
        "a new neighbour that it polls": Calls(every_s=60, for_s=6 * HOUR_S, port=5000, is_on_lan=True),
        "a new mail account": Calls(every_s=300, for_s=12 * HOUR_S, port=993, peer_name=_STRANGER, device="computer"),
        "a long download": Calls(every_s=1, for_s=HOUR_S, received_bytes=100_000),
        "retries while the cloud is down": Calls(every_s=30, for_s=HOUR_S, port=8883, is_answered=False),
        "a new chat program": Calls(
            every_s=60, for_s=12 * HOUR_S, is_one_connection=True, peer_name=_STRANGER, device="computer"
        ),
        "a new VPN": Calls(
            every_s=25, for_s=12 * HOUR_S, is_one_connection=True, proto=UDP, port=51_820, device="computer"
        ),
        "a new program that calls every half hour": Calls(
            every_s=1800, for_s=24 * HOUR_S, peer_name=_STRANGER, device="computer"
        ),
    },
)
