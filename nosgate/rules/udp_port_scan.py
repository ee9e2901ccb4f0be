"""Calls to far more high UDP ports than it takes to cross NAT."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import HOST
from nosgate.rules.language.recalls import earlier_sum
from nosgate.rules.language.rule import MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import may_be_media, silent_new_targets

_added = pl.when(may_be_media).then(silent_new_targets)
_is_further_port = earlier_sum("silent high ports of a host", _added, per=HOST, forgets_after_s=30 * MINUTE_S) > 0


def _probes(for_s: float) -> Calls:
    return Calls(every_s=0.1, for_s=for_s, proto=UDP, port=20_000, ports=10_000, is_answered=False)


RULE = Rule(
    name="udp-port-scan",
    kind="scan",
    counts=pl.when(_is_further_port).then(_added),  # a host's first port counts as a host, in the rule `scan`
    limits=(
        Limit(
            span_s=10 * MINUTE_S,
            any_device=500,
            why="A camera guesses some dozens of ports to reach a viewer, and the most stubborn programs a few hundred.",
            example=_probes(120),
        ),
    ),
    sentence="tried {count} new ports of {hosts} (such as {service}) without an answer in {span}",
    advice="Unless you ran a network scanner on it, it is probably infected. Unplug it, reset it and update it.",
    must_not_fire={"a call that crosses NAT": _probes(25)},
)
