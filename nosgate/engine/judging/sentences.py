"""Say in one sentence, in real units, why an alert was raised."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import polars as pl

from nosgate.basics.addresses import address_text, service_text
from nosgate.basics.clock import format_duration
from nosgate.basics.names import shown_name, shown_peer
from nosgate.basics.units import counted, format_bytes
from nosgate.engine.judging.rulebook import Entry
from nosgate.model.alerts import Alert
from nosgate.rules.language.rule import Sign
from nosgate.udfs import ledger

Key = TypeVar("Key", bound=Hashable)
_BASES = {
    ledger.OWN: "; its usual most is {}",
    ledger.NETWORK: "; it is still learning, and the most for any device here is {}",
    ledger.NO_BASELINE: "; that is abnormal for any home device (judged without a baseline of its own habits)",
}
_MOST_NAMED, _MOST_COUNTED = 3, 100  # of an incident's hosts, and of its ports


@dataclass
class Wording:
    """An alert's sentence, with all filled in but the figures, which grow with its incident."""

    sentence: str
    blanks: dict[str, str]
    basis: str = ""  # what the figure was held against, with a blank for the record
    record: int = 0
    span: str = ""  # of the limit, and so of its record
    is_a_floor: bool = False
    has_more_ports: bool = False  # than those that it names
    has_more_peers: bool = False
    # Those behind the blanks, with the `peer` and the `service` first. The states of earlier releases have none.
    hosts: list[str] = field(default_factory=list)
    ports: list[str] = field(default_factory=list)

    def add_targets(self, hosts: list[str], ports: list[str]) -> bool:
        """Returns whether any is new."""
        before = self.hosts, self.ports
        self.hosts = list(dict.fromkeys(self.hosts + hosts))[:_MOST_COUNTED]
        self.ports = list(dict.fromkeys(self.ports + ports))[:_MOST_COUNTED]
        peer, service = self.blanks["peer"], self.blanks["service"]
        where, on = _listed([peer, *self.hosts[1:]], "host"), _listed(self.ports, "port")
        is_of_ports = len(self.hosts) <= len(self.ports)
        targets = f"ports of {where} (such as {service})" if is_of_ports else f"hosts on {on} (such as {peer})"
        self.blanks |= {"hosts": where, "ports": on, "whom": f"{where} on {on}", "targets": targets}
        return before != (self.hosts, self.ports)

    def at_first(self, figure: int) -> str:
        said = self._said(figure, self.span, "at least " * self.is_a_floor)
        return said + self.basis.format(self._amount(self.record))

    def in_all(self, first_total: int, first_s: float, returns: int, total: int) -> str:
        """The first stretch is told apart from its returns, or a scan's hosts would be counted again each time."""
        said = self._said(first_total, format_duration(max(first_s, 1)))
        others = " and ".join(["addresses"] * self.has_more_peers + ["ports"] * self.has_more_ports)
        said += f"; it went on to other {others}" if others else ""
        if returns:
            said += f"; it came back {'once' if returns == 1 else f'{returns:,} times'}"
            said += f", for {self._amount(total)} in all"
        if self.is_a_floor and self.basis == _BASES[ledger.OWN]:
            return f"{said}; it had never kept up more than {self._amount(self.record)} in {self.span}"
        return said + self.basis.format(f"{self._amount(self.record)} in {self.span}")

    def without_figures(self) -> str:
        """What is counted, such as: tried this many new hosts in 10 s."""
        figures = {"count": "this many", "size": "this much", "calls": "this many connections"}
        return self.sentence.format(**figures, span=self.span, **self.blanks)

    @property
    def counts_bytes(self) -> bool:
        return "{size}" in self.sentence

    def _amount(self, count: int) -> str:
        return format_bytes(count) if self.counts_bytes else f"{count:,}"

    def _said(self, count: int, span: str, prefix: str = "") -> str:
        figures = {"count": f"{count:,}", "size": format_bytes(count), "calls": counted(count, "connection")}
        text = self.sentence.format(**{name: prefix + each for name, each in figures.items()}, span=span, **self.blanks)
        return f"{self.blanks['device_ip']} {text}"


def names_all_targets(entry: Entry) -> bool:
    """Rules of these kinds count little but the attack, so a host or port with a small share is no bystander."""
    return entry.rule.kind in ("scan", "guessing") and not isinstance(entry.limit, Sign)


def _listed(names: list[str], noun: str) -> str:
    """They come from samples of the traffic, so there may be more than were counted."""
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"at least {counted(len(names) - _MOST_NAMED, f'other {noun}')}"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def ranked(keys: Iterable[Key], amounts: Iterable[int]) -> tuple[list[Key], bool]:
    """The keys by how much they add, and whether the first has the most of it. Of equals, the latest comes first."""
    sums: Counter[Key] = Counter()
    for key, amount in reversed(list(zip(keys, amounts, strict=True))):
        sums[key] += amount
    in_order = (+sums or sums).most_common()
    return [key for key, _ in in_order], len(in_order) == 1 or 2 * in_order[0][1] > (+sums).total()


def _span_text(entry: Entry) -> str:
    if isinstance(entry.limit, Sign) or entry.limit.measure == "sum":
        return format_duration(entry.steps * entry.step_s)
    if entry.limit.measure == "lowest hour":
        return f"each of {entry.steps * entry.step_s // 3600} hours"
    how_many = "each" if entry.limit.measure == "lowest" else entry.steps - 1
    return f"{how_many} of {entry.steps} spans of {format_duration(entry.step_s)}"


def explain(entry: Entry, hit: Any, samples: pl.DataFrame) -> tuple[Alert, Wording]:
    """The alert with the fields that never change, and its wording. `samples` are the latest rows behind the hit."""
    rule, limit, amounts = entry.rule, entry.limit, samples["amount"]
    peer_ips = [address_text(*halves) for halves in samples.select("peer_hi", "peer_lo").iter_rows()]
    names = {ip: name for ip, name in zip(peer_ips, samples["peer_name"], strict=True) if name}
    # A name's addresses are one peer.
    peers, is_one_peer = ranked((names.get(ip, ip) for ip in peer_ips), amounts)
    peer_ip = next(ip for ip in ranked(peer_ips, amounts)[0] + peer_ips if names.get(ip, ip) == peers[0])
    services, is_one_service = ranked(samples.select("proto", "port").iter_rows(), amounts)
    if is_one_peer:
        own = samples.filter(pl.Series([names.get(ip, ip) == peers[0] for ip in peer_ips]))
        services, is_one_service = ranked(own.select("proto", "port").iter_rows(), own["amount"])
    domains, is_one_domain = ranked(samples["dns_domain"], amounts)
    device_ip = address_text(*ranked(samples.select("device_hi", "device_lo").iter_rows(), amounts)[0][0])

    blanks = {
        "device_ip": device_ip,
        "peer": shown_peer(names.get(peer_ip), peer_ip),
        "service": service_text(*services[0]),
        "domain": f", most of them under {shown_name(domains[0])}," if is_one_domain and domains[0] else "",
        "sign": limit.says if isinstance(limit, Sign) else "",
    }
    basis = "" if isinstance(limit, Sign) else _BASES[hit["basis"]]
    # What a mute's peer is held against, the most telling first.
    parties = [domains[0]] * is_one_domain + [names.get(peer_ip), peer_ip] * is_one_peer
    alert = Alert(
        level="device",
        kind=rule.kind,
        rule=rule.name,
        advice=rule.advice,
        device_ip=device_ip,
        peer_ip=peer_ip,
        peer_name=names.get(peer_ip),
        proto=services[0][0],
        port=services[0][1],
        parties=[party.lower() for party in parties if party],
        has_baseline=isinstance(limit, Sign) or bool(hit["basis"] != ledger.NO_BASELINE),
    )
    wording = Wording(rule.sentence, blanks, basis, int(hit["record"]), _span_text(entry), entry.is_floor)
    comes_later = names_all_targets(entry)  # the incident adds the others
    wording.add_targets(
        [shown_name(each) for each in (peers[:1] if is_one_peer or comes_later else peers)],
        [service_text(*each) for each in (services[:1] if is_one_service or comes_later else services)],
    )
    return alert, wording
