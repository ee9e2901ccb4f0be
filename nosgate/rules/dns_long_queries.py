"""DNS queries so long that they probably carry data."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import is_dns, repeats_a_query

# With its headers, a query of this size has a name of about 100 letters. Real names are seldom half as long.
_LONG_BYTES = pl.when(pl.col("peer_hi") == 0).then(150).otherwise(170)  # an IPv6 header is 20 bytes longer


def _queries(every_s: float, for_s: float, size: int = 200, name: str | None = None) -> Calls:
    return Calls(every_s=every_s, for_s=for_s, proto=UDP, port=53, sent_packets=1, sent_bytes=size, dns_query=name)


RULE = Rule(
    name="dns-long-queries",
    kind="dns",
    counts=pl.when(is_dns, ~repeats_a_query, pl.col("sent_bytes") >= _LONG_BYTES * pl.col("sent_packets")).then(
        "sent_packets"
    ),
    limits=(
        Limit(
            span_s=10,
            any_device=30,
            why="A tunnel that is in use sends several such queries a second.",
            example=_queries(0.2, 10),
        ),
        Limit(
            span_s=MINUTE_S,
            any_device=40,
            least=12,
            suits_computers=True,
            why="Virus scanners look up long hashes, but only a few at a time.",
            example=_queries(2, 120),
        ),
        Limit(
            span_s=10 * MINUTE_S,
            any_device=120,
            least=20,
            suits_computers=True,
            why="An idle tunnel still polls every few seconds.",
            example=_queries(15, 900),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=12,
            busy_steps=7,
            why="A small device has no use for long names, least of all hour after hour.",
            example=_queries(600, 5 * HOUR_S),
        ),
    ),
    sentence="sent {count} oversized DNS queries{domain} to {whom} in {span}",
    advice="It may be smuggling data out through DNS. Unplug it, and look at which names it asked for.",
    must_not_fire={
        "as many queries of the usual size": _queries(0.2, 60, size=75),
        "one long name again and again": _queries(0.2, 60, name="a" * 60 + ".cloud.example"),
    },
)
