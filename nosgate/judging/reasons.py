"""Say in one sentence, in real units, why an alert was raised."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import polars as pl

from nosgate.basics.addresses import address_text, service_text
from nosgate.basics.clock import format_duration
from nosgate.basics.names import shown_name
from nosgate.basics.units import format_bytes
from nosgate.judging.rulebook import Entry
from nosgate.rules.language.rule import Sign
from nosgate.store.files import Document
from nosgate.udfs import evidence

Key = TypeVar("Key", bound=Hashable)
_BASES = {
    evidence.OWN: "; its usual most is {}",
    evidence.NETWORK: "; it is still learning, and the most for any device here is {}",
    evidence.NO_BASELINE: "; that is abnormal for any home device (judged without a baseline)",
}


def _ranked(keys: Iterable[Key], amounts: Iterable[int]) -> tuple[list[Key], bool]:
    """The keys by how much they add, and whether the first has the most of it. Of equals, the latest comes first."""
    sums: Counter[Key] = Counter()
    for key, amount in reversed(list(zip(keys, amounts, strict=True))):
        sums[key] += amount
    ranked = (+sums or sums).most_common()
    return [key for key, _ in ranked], len(ranked) == 1 or 2 * ranked[0][1] > (+sums).total()


def explain(entry: Entry, hit: Any, samples: pl.DataFrame) -> Document:
    """The columns of the alert. `samples` are the latest rows that added to the hit's figure."""
    rule, limit, amounts = entry.rule, entry.limit, samples["amount"]
    peer_ips = [address_text(*halves) for halves in samples.select("peer_hi", "peer_lo").iter_rows()]
    names = {ip: name for ip, name in zip(peer_ips, samples["peer_name"], strict=True) if name}
    peers, is_one_peer = _ranked(peer_ips, amounts)
    services, is_one_service = _ranked(samples.select("proto", "port").iter_rows(), amounts)
    domains, is_one_domain = _ranked(samples["dns_domain"], amounts)
    device_ip = address_text(*_ranked(samples.select("device_hi", "device_lo").iter_rows(), amounts)[0][0])

    peer, service = (
        f"{shown_name(names[peers[0]])} at {peers[0]}" if peers[0] in names else peers[0],
        service_text(*services[0]),
    )
    hosts = peer if is_one_peer else f"{peer}, {peers[1]} and others"
    ports = service if is_one_service else f"{service}, {service_text(*services[1])} and others"
    figure, record, at_least = int(hit["figure"]), int(hit["record"]), ""
    span = format_duration(entry.steps * entry.step_s)
    if not isinstance(limit, Sign) and limit.measure != "sum":
        how_many = "each" if limit.measure == "lowest" else entry.steps - 1
        at_least, span = "at least ", f"{how_many} of the last {entry.steps} spans of {format_duration(entry.step_s)}"
    text = rule.sentence.format(
        count=f"{at_least}{figure:,}",
        size=at_least + format_bytes(figure),
        span=span,
        whom=f"{hosts} on {ports}",
        peer=peer,
        service=service,
        targets=f"ports of {peer} (such as {service})" if is_one_peer else f"hosts on {ports} (such as {peer})",
        domain=f", most of them under {shown_name(domains[0])}," if is_one_domain and domains[0] else "",
        sign=limit.says if isinstance(limit, Sign) else "",
    )
    if not isinstance(limit, Sign):
        text += _BASES[hit["basis"]].format(format_bytes(record) if "{size}" in rule.sentence else f"{record:,}")
    return {
        "level": "device",
        "kind": rule.kind,
        "rule": rule.name,
        "reason": f"{device_ip} {text}",
        "advice": rule.advice,
        "device_ip": device_ip,
        "peer_ip": peers[0],
        "peer_name": names.get(peers[0]),
        "proto": services[0][0],
        "port": services[0][1],
        "has_baseline": bool(hit["basis"] != evidence.NO_BASELINE),
    }
