"""A command channel that moves from address to address, so that none of them stands for long."""

import polars as pl

from nosgate.basics.ports import ALWAYS_ON_PORTS
from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import SERVICE, is_unexplained
from nosgate.rules.language.recalls import earlier_sum, first, shared
from nosgate.rules.language.rule import HALF_HOUR_S, HOUR_S, MINUTE_S, RETURNS_WITHIN_S, Rule, Sign
from nosgate.rules.language.standing import busy_at, is_light, is_suspect, stands, stands_at
from nosgate.rules.language.terms import is_opening, may_be_media

# An address that does stand is the business of the rule `beacon`.
_is_member = shared(
    "member of a moving channel",
    is_suspect
    & is_unexplained
    & ~pl.col("port").is_in(ALWAYS_ON_PORTS)
    & is_light
    & ~stands_at["half hours"]
    & (pl.col("learnt_s") >= 12 * HOUR_S),
)
_calls = _is_member & is_opening
_is_back = (busy_at["five minutes"] > 1) | (busy_at["half hours"] > 1)
_calls_again = _calls & _is_back


def _first_us(name: str, when: pl.Expr, per: tuple[str, ...]) -> pl.Expr:
    first_us = first(name, pl.when(when).then("start_us"), per=per, forgets_after_s=RETURNS_WITHIN_S)
    return pl.when(first_us != 0).then(first_us)


RULE = Rule(
    name="moving-beacon",
    kind="beacon",
    counts=earlier_sum("calls of a moving channel", _calls, forgets_after_s=RETURNS_WITHIN_S) + is_opening,
    # The channel began at the first suspect call on this protocol and port, or at the first repeated call to a suspect
    # address on any port, whichever is earlier. A single call on another port may be unrelated, so it does not count.
    began_us=pl.min_horizontal(
        _first_us("first nameless call", _calls, SERVICE), _first_us("first return", _calls_again, ()), "start_us"
    ),
    limits=(
        Sign(
            name="returning",
            when=_is_member & _is_back & stands("returns to nameless hosts", _calls_again, (), HALF_HOUR_S, 9),
            says="it went back to one of them nearly every half hour",
            lasts_s=HALF_HOUR_S,
            why="An implant has a list of servers, and calls each of them several times.",
            example=Calls(every_s=600, for_s=6 * HOUR_S, hosts=100, calls_in_a_row=6, port=449, device="computer"),
        ),
        Sign(
            name="ever new",
            when=_is_member & stands("calls to nameless hosts", _calls & ~may_be_media, SERVICE, 20 * MINUTE_S, 16),
            says="it called one nearly every twenty minutes",
            lasts_s=20 * MINUTE_S,
            why="A cloud hands out a new address for each errand too, but errands leave gaps.",
            example=Calls(every_s=900, for_s=6 * HOUR_S, hosts=100, port=449),
        ),
    ),
    sentence="kept calling new addresses that it never looked up, such as {peer} on {service}, for {span}, through {calls}; "
    "it was reported because {sign}",
    advice="Unless a peer-to-peer program runs on it, it may be taking orders: unplug it and reset it.",
    same_targets="any",
    must_not_fire={
        "a doorbell's busy day, with a new relay for each call": Calls(
            every_s=300, for_s=12 * HOUR_S, hosts=1000, proto=UDP, port=15_060
        ),
        "hosts that it looks up": Calls(every_s=600, for_s=8 * HOUR_S, hosts=3, peer_name="mqtt.cloud.example"),
    },
)
