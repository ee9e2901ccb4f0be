"""A flood of DNS queries, whatever they ask."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import is_dns


def _queries(every_s: float, for_s: float) -> Calls:
    return Calls(every_s=every_s, for_s=for_s, proto=UDP, port=53, sent_packets=1, sent_bytes=75)


RULE = Rule(
    name="dns-queries",
    kind="dns",
    counts=pl.when(is_dns).then("sent_packets"),
    limits=(
        Limit(
            span_s=10,
            any_device=2000,
            why="A browser that restores all its tabs asks a few hundred times.",
            example=_queries(0.002, 10),
        ),
        Limit(
            span_s=MINUTE_S,
            least=1200,
            why="A small device that is cut off repeats its names a few times a second, and not twenty times.",
            example=_queries(0.03, 120),
        ),
    ),
    sentence="sent {count} DNS queries to {whom} in {span}",
    advice="Check that it can reach its own servers. If it can, it may be abusing DNS: unplug it and reset it.",
    must_not_fire={"retries during an outage": _queries(0.2, HOUR_S)},
)
