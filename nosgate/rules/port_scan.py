"""Calls to many new ports of one host that do not answer."""

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.peers import HOST
from nosgate.rules.language.recalls import earlier_sum
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Limit, Rule
from nosgate.rules.language.terms import may_be_media, silent_new_targets

_FEW_PORTS = 4  # a program tries so many ports of its server, and a worm of each victim
_added = pl.when(may_be_media).then(0).otherwise(silent_new_targets)
_before = earlier_sum("silent ports of a host", _added, per=HOST, forgets_after_s=30 * MINUTE_S)


def _counted(ports: pl.Expr) -> pl.Expr:
    return pl.when(ports > _FEW_PORTS).then(ports).otherwise(0)


def _probes(every_s: float, for_s: float, proto: int = 6, port: int = 1) -> Calls:
    return Calls(every_s=every_s, for_s=for_s, proto=proto, port=port, ports=10_000, is_answered=False)


RULE = Rule(
    name="port-scan",
    kind="scan",
    counts=_counted(_before + _added) - _counted(_before),
    limits=(
        Limit(
            span_s=10,
            any_device=50,
            least=20,
            suits_computers=True,
            why="A scanner tries hundreds of ports a second.",
            example=_probes(0.1, 20),
        ),
        Limit(
            span_s=MINUTE_S,
            any_device=60,
            least=20,
            suits_computers=True,
            why="No program needs a new closed port every second for a minute.",
            example=_probes(1, 120),
        ),
        Limit(
            span_s=10 * MINUTE_S,
            any_device=200,
            least=20,
            suits_computers=True,
            why="A program that looks for its server's port has a shorter list than this.",
            example=_probes(10, 1200),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=12,
            busy_steps=7,
            suits_computers=True,
            why="A slow scan tries a new port in most steps of four hours.",
            example=_probes(600, 5 * HOUR_S),
        ),
    ),
    sentence="tried {count} new ports of {hosts} (such as {service}) without an answer in {span}",
    advice="Unless you ran a network scanner on it, it is probably infected. Unplug it, reset it and update it.",
    must_not_fire={
        "a call that crosses NAT": _probes(0.1, 20, UDP, 20_000),
        "a few ports of many hosts": Calls(
            every_s=0.1, for_s=20, hosts=100, calls_in_a_row=2, ports=2, is_answered=False
        ),
        "ports that are open": Calls(every_s=0.1, for_s=20, port=50_000, ports=200),
    },
)
