"""Many DNS names that the device has not asked for lately."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.recalls import earlier_sum, shared
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.terms import repeats_a_query

_name = pl.col("dns_query")
# Reverse look-ups are new for every address.
_is_new_name = shared("new name", ~repeats_a_query & ~_name.str.ends_with(".arpa"))

# A browser asks for many new names too, but they lie under many domains.
_CROWD_NAMES = 15
_earlier_names = earlier_sum("new names of a domain", _is_new_name, per=("dns_domain",), forgets_after_s=MINUTE_S)
# New names count only once a domain has had 15 of them. The 15th counts as 15, to include those before it.
_crowded = pl.when(_earlier_names == _CROWD_NAMES - 1).then(_CROWD_NAMES).when(_earlier_names >= _CROWD_NAMES).then(1)
_UNDER_ONE_DOMAIN = Guard("crowded", pl.when(_is_new_name).then(_crowded), least_share=0.8)


def _queries(every_s: float, for_s: float, name: str = "{n}.tunnel.example") -> Calls:
    return Calls(every_s=every_s, for_s=for_s, proto=UDP, port=53, sent_packets=1, dns_query=name)


RULE = Rule(
    name="dns-new-names",
    kind="dns",
    counts=_is_new_name,
    limits=(
        Limit(
            span_s=10,
            any_device=80,
            guard=_UNDER_ONE_DOMAIN,
            why="Even a map's tiles come from a few dozen hosts of one domain.",
            example=_queries(0.05, 10),
        ),
        Limit(
            span_s=MINUTE_S,
            any_device=100,
            least=25,
            guard=_UNDER_ONE_DOMAIN,
            why="A tunnel needs a new name for every message, or a cache would answer it.",
            example=_queries(1, 120),
        ),
        Limit(
            span_s=10 * MINUTE_S,
            least=40,
            busy_steps=5,
            why="A small device has a short list of names. Malware that looks for its control server makes up new ones.",
            example=_queries(6, 900, "name-{n}.example"),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=40,
            busy_steps=9,
            why="A quiet tunnel sends a new name every few minutes, without a pause.",
            example=_queries(240, 5 * HOUR_S),
        ),
    ),
    sentence="asked {whom} for {count} new DNS names{domain} in {span}",
    advice="It may be smuggling data out through DNS, or seeking an attacker's server. Unplug it, and look at those names.",
    must_not_fire={
        "one name again and again": _queries(0.05, 600, "api.cloud.example"),
        "a burst of names under many domains": _queries(0.05, 10, "www.site-{n}.example"),
        "reverse look-ups": _queries(0.05, 10, "{n}.1.168.192.in-addr.arpa"),
    },
)
