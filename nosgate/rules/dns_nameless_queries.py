"""Many DNS queries in a log that has no names, where the rules on names see nothing."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import is_answered, is_dns


def _queries(every_s: float, for_s: float, is_answered: bool = True) -> Calls:
    return Calls(
        every_s=every_s, for_s=for_s, proto=UDP, port=53, sent_packets=1, sent_bytes=75, is_answered=is_answered
    )


RULE = Rule(
    name="dns-nameless-queries",
    kind="dns",
    counts=pl.when(is_dns & is_answered & pl.col("dns_query").is_null()).then("sent_packets"),
    limits=(
        Limit(
            span_s=MINUTE_S,
            least=250,
            why="A small device that is cut off repeats its names up to three times a second.",
            example=_queries(0.2, 120),
        ),
        Limit(
            span_s=10 * MINUTE_S,
            least=500,
            busy_steps=5,
            why="Retries back off within minutes, and a tunnel does not.",
            example=_queries(0.8, 900),
        ),
    ),
    sentence="sent {count} DNS queries to {whom} in {span}",
    advice="Check that it can reach its own servers. If it can, it may be abusing DNS: unplug it and reset it.",
    must_not_fire={
        "a retry every ten seconds": _queries(10, HOUR_S),
        "a resolver that is down": _queries(0.2, HOUR_S, is_answered=False),
    },
)
