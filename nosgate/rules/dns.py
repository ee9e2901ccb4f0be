"""DNS queries that carry data, look for a master, or flood a server."""

from dataclasses import replace
from functools import partial

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.limits import for_minutes, in_bursts, lasting
from nosgate.rules.language.peers import TRIED_S
from nosgate.rules.language.recalls import earlier_sum, shared
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.terms import is_answered, is_dns

_queries = partial(Calls, every_s=0.05, for_s=10, proto=UDP, port=53, sent_packets=1, sent_bytes=75)
_name = pl.col("dns_query")
_is_repeated = earlier_sum("queries for a name", pl.lit(1), per=("dns_query",), forgets_after_s=TRIED_S) > 0

# With its headers, a query of this size has a name of about 100 letters. Real names are seldom half as long.
_LONG_BYTES = pl.when(pl.col("peer_hi") == 0).then(150).otherwise(170)  # an IPv6 header is 20 bytes longer
_is_long, _LONG = pl.col("sent_bytes") >= _LONG_BYTES * pl.col("sent_packets"), _queries(sent_bytes=200)
LONG_QUERIES = Rule(
    name="dns-long-queries",
    kind="dns",
    counts=pl.when(is_dns, ~_is_repeated, _is_long).then("sent_packets"),
    limits=(
        *in_bursts(_LONG, 30, (12, 20), "Virus scanners look up long hashes, but few at a time.", suits_computers=True),
        lasting(_LONG, 12, "A small device has no use for long names, least of all hour after hour."),
    ),
    sentence="sent {count} oversized DNS queries{domain} to {whom} in {span}",
    advice="It may be smuggling data out through DNS. Unplug it, and look at which names it asked for.",
    must_not_fire={
        "as many queries of the usual size": _queries(),
        "one long name again and again": replace(_LONG, dns_query="a" * 60 + ".cloud.example"),
    },
)

_is_new_name = shared("new name", ~_is_repeated & ~_name.str.ends_with(".arpa"))  # a reverse look-up is always new
# A browser asks for many new names too, but under many domains. The 15th of one domain counts for those before it.
_CROWD_NAMES = 15
_names = 1 + earlier_sum("new names of a domain", _is_new_name, per=("dns_domain",), forgets_after_s=MINUTE_S)
_crowded = pl.when(_names == _CROWD_NAMES).then(_CROWD_NAMES).when(_names > _CROWD_NAMES).then(1)
_UNDER_ONE_DOMAIN = Guard("crowded", pl.when(_is_new_name).then(_crowded), least_share=0.8)
_TUNNEL, _LEAST_NAMES = _queries(dns_query="{n}.tunnel.example"), (25, 40)
NEW_NAMES = Rule(
    name="dns-new-names",
    kind="dns",
    counts=_is_new_name,
    limits=(
        *in_bursts(_TUNNEL, 80, _LEAST_NAMES, "A tunnel needs a new name for each message.", guard=_UNDER_ONE_DOMAIN)[
            :2
        ],
        for_minutes(_queries(dns_query="name-{n}.example"), _LEAST_NAMES, "Malware makes up names for its master.")[1],
        lasting(_TUNNEL, 40, "A quiet tunnel sends a new name every few minutes, without a pause.", busy_steps=9),
    ),
    sentence="asked {whom} for {count} new DNS names{domain} in {span}",
    advice="It may be smuggling data out through DNS, or seeking an attacker's server. Unplug it, and look at those names.",
    must_not_fire={
        "one name again and again": _queries(for_s=600, dns_query="api.cloud.example"),
        "a burst of names under many domains": _queries(dns_query="www.site-{n}.example"),
        "reverse look-ups": _queries(dns_query="{n}.1.168.192.in-addr.arpa"),
    },
)

QUERIES = Rule(
    name="dns-queries",
    kind="dns",
    counts=pl.when(is_dns).then("sent_packets"),
    limits=(
        Limit(
            span_s=10,
            any_device=2000,
            why="A browser that restores all its tabs asks a few hundred times.",
            example=_queries(every_s=0.002),
        ),
        Limit(
            span_s=MINUTE_S,
            least=1200,
            why="A small device that is cut off repeats its names a few times a second, and not twenty times.",
            example=_queries(every_s=0.03, for_s=120),
        ),
    ),
    sentence="sent {count} DNS queries to {whom} in {span}",
    advice="Check that it can reach its own servers. If it can, it may be abusing DNS: unplug it and reset it.",
    must_not_fire={"retries during an outage": _queries(every_s=0.2, for_s=HOUR_S)},
)

# In a log without names, the rules on names see nothing.
NAMELESS_QUERIES = replace(
    QUERIES,
    name="dns-nameless-queries",
    counts=pl.when(is_dns & is_answered & _name.is_null()).then("sent_packets"),
    limits=tuple(for_minutes(_queries(), (250, 500), "Retries back off within minutes, and a tunnel does not.")),
    must_not_fire={
        "a retry every ten seconds": _queries(every_s=10, for_s=HOUR_S),
        "a resolver that is down": _queries(every_s=0.2, for_s=HOUR_S, is_answered=False),
    },
)
