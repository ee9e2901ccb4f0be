"""Calls to many new hosts or ports that do not answer."""

from functools import partial

import polars as pl

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.limits import in_bursts, lasting, paced
from nosgate.rules.language.peers import HOST, TRIED_S
from nosgate.rules.language.recalls import earlier_sum
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.silence import reaches_new_peer, silent_new_peers, silent_new_targets
from nosgate.rules.language.terms import may_be_media

_ADVICE = "Unless you ran a network scanner on it, it is probably infected. Unplug it, reset it and update it."
_OF_PORTS = "tried {count} new ports of {hosts} (such as {service}) without an answer in {span}"
_probes = partial(Calls, every_s=0.1, for_s=20, is_answered=False)
_HOSTS, _PORTS = _probes(port=23, hosts=10_000), _probes(port=1, ports=10_000)
_high_ports = partial(_probes, proto=UDP, port=20_000, ports=10_000)


def _limits(like: Calls, guard: Guard | None = None) -> tuple[Limit, ...]:
    why = "Scanners try tens of targets a second. A page has a few dead trackers, and a device a short list of servers."
    return (
        *in_bursts(like, 50, (20, 20), why, guard=guard, suits_computers=True),
        lasting(like, 12, "A few dead targets are usual, but not a new one in most steps.", suits_computers=True),
    )


SCAN = Rule(
    name="scan",
    kind="scan",
    counts=silent_new_peers,
    limits=(
        # A browser's calls are pending for a moment too, but most are answered. Over hours a scan may hide among more.
        *_limits(_HOSTS, Guard("reached", reaches_new_peer, most_share=0.5)),
        Limit(
            span_s=HOUR_S,
            least=25,
            busy_steps=3,
            suits_computers=True,
            why="A slow scan goes on through the whole hour, where a failed update is one burst.",
            example=paced(_HOSTS, 25, HOUR_S),
        ),
    ),
    sentence="tried {count} new hosts on {ports} (such as {peer}) without an answer in {span}",
    advice=_ADVICE,
    same_targets="networks",
    must_not_fire={
        "a camera that reaches out to its viewers": _high_ports(hosts=200),
        "many ports of a few hosts": _probes(hosts=5, ports=199),
        "a cloud that is down, at many addresses": _probes(hosts=200, peer_name="{n}.cloud.example"),
        "as many calls that are answered": _probes(hosts=200, is_answered=True),
    },
)

_FEW_PORTS = 4  # a program tries so many ports of its server, and a worm of each victim
_added = pl.when(may_be_media).then(0).otherwise(silent_new_targets)
_before = earlier_sum("silent ports of a host", _added, per=HOST, forgets_after_s=TRIED_S)
_counted_after, _counted_before = (ports * (ports > _FEW_PORTS) for ports in (_before + _added, _before))
PORT_SCAN = Rule(
    name="port-scan",
    kind="scan",
    counts=_counted_after - _counted_before,
    limits=_limits(_PORTS),
    sentence=_OF_PORTS,
    advice=_ADVICE,
    must_not_fire={
        "a call that crosses NAT": _high_ports(),
        "a few ports of many hosts": _probes(hosts=100, calls_in_a_row=2, ports=2),
        "ports that are open": _probes(port=50_000, ports=200, is_answered=True),
    },
)

_high = pl.when(may_be_media).then(silent_new_targets)
UDP_PORT_SCAN = Rule(
    name="udp-port-scan",
    kind="scan",
    # A host's first port counts as a host, in the rule `scan`.
    counts=_high * (earlier_sum("silent high ports of a host", _high, per=HOST, forgets_after_s=TRIED_S) > 0),
    limits=(
        Limit(
            span_s=10 * MINUTE_S,
            any_device=500,
            why="A camera guesses some dozens of ports to reach a viewer, and the most stubborn programs a few hundred.",
            example=_high_ports(for_s=120),
        ),
    ),
    sentence=_OF_PORTS,
    advice=_ADVICE,
    must_not_fire={"a call that crosses NAT": _high_ports()},
)
