"""Say in one sentence, in real units, why an alert was raised."""

from collections import Counter
from typing import NamedTuple

from nosgate.basics.addresses import address_text, service_text
from nosgate.basics.arrays import Array
from nosgate.basics.clock import format_duration
from nosgate.basics.units import counted, format_bytes
from nosgate.sentinel.rules import RULES
from nosgate.udfs import judge
from nosgate.udfs import ledger as at

_DID = {
    at.MUTE: "sent {count:,} unanswered packets to {whom}",
    at.MUTE_STREAM: "sent {count:,} unanswered packets to {whom}",
    at.FAILED: "tried {count:,} new {targets} without an answer",
    at.CONNECTIONS: "opened {count:,} connections to {whom}",
    at.LOGINS: "opened {count:,} login connections to {whom}",
    at.QUERIES: "sent {count:,} DNS queries to {whom}",
    at.LONG_QUERIES: "sent {count:,} oversized DNS queries to {whom}",
    at.NAMES: "asked {whom} for {count:,} new DNS names{domain}",
    at.STRANGE_BYTES: "sent {size} to {whom}, a service that it never used,",
    at.SENT: "uploaded {size} to {whom}",
}


class Explanation(NamedTuple):
    kind: str
    device_ip: str
    peer_ip: str
    proto: int
    port: int
    has_baseline: bool
    reason: str


def explain(hit: Array, device_ip: str) -> Explanation:
    samples = hit[judge.HIT_SAMPLES : judge.HIT_DOMAIN].reshape(-1, 5).tolist()
    peers = Counter(address_text(sample[at.PEER_HI], sample[at.PEER_LO]) for sample in samples).most_common()
    services = Counter(divmod(sample[at.SERVICE], 1 << 16) for sample in samples).most_common()
    peer, service = peers[0][0], service_text(*services[0][0])
    is_one_peer, is_one_service = (2 * common[0][1] > len(samples) for common in (peers, services))
    hosts = peer if is_one_peer else f"{peer}, {peers[1][0]} and others"
    ports = service if is_one_service else f"{service}, {service_text(*services[1][0])} and others"
    count, usual, basis = (int(hit[place]) for place in (judge.VALUE, judge.USUAL, judge.BASIS))
    span, slot = (format_duration(int(hit[place])) for place in (judge.SPAN_S, judge.SLOT_S))
    if hit[judge.RULE] == judge.HABIT_RULE:
        kind = "beacon"
        text = f"kept calling the new peer {peer} on {service}, in at least {count} of the last {count + 1} spans of {slot}; "
        text += f"it usually keeps {counted(usual, 'such peer')} on that service"
    else:
        rule = RULES[hit[judge.RULE]]
        kind, record = rule.kind, format_bytes(usual) if rule.kind == "upload" else f"{usual:,}"
        if rule.rank:
            spans = (
                f"each of the last {rule.buckets}"
                if rule.rank == 1
                else f"{rule.buckets - 1} of the last {rule.buckets}"
            )
            text = f"uploaded at least {format_bytes(count)} in {spans} spans of {slot}, lately to {hosts} on {ports}"
        else:
            targets = f"ports of {peer} (such as {service})" if is_one_peer else f"hosts on {ports} (such as {peer})"
            domain = bytes(hit[judge.HIT_DOMAIN :].tolist()).rstrip(b"\0").decode("ascii", "replace")
            crowded = f", most of them under {domain}," if rule.guard == at.SAME_DOMAIN else ""
            text = _DID[rule.counter].format(
                count=count, size=format_bytes(count), whom=f"{hosts} on {ports}", targets=targets, domain=crowded
            )
            text += f" in {span}"
        text += {
            judge.OWN: f"; its usual most is {record}",
            judge.NETWORK: f"; it is still learning, and the most for any device here is {record}",
            judge.NO_BASELINE: "; that is abnormal for any home device (judged without a baseline)",
        }[basis]
    proto, port = services[0][0]
    return Explanation(kind, device_ip, peer, proto, port, basis != judge.NO_BASELINE, f"{device_ip} {text}")
