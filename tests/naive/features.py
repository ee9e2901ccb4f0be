"""The features of each flow in each window."""

import math
from collections import Counter

import numpy as np

from naive import WINDOW_US


def timing_features(ts_us, sizes):
    gaps = np.diff(ts_us) / 1e6
    mean_gap = gaps.mean() if len(gaps) else 0
    return {
        "rate": len(sizes) * 4,
        "byte_rate": sum(sizes) * 4,
        "mean_iat": mean_gap,
        "cv_iat": gaps.std() / mean_gap if mean_gap else 0,
        "mean_size": np.mean(sizes or [0]),
        "small_frac": np.mean([size <= 200 for size in sizes] or [0]),
        "duty_cycle": len({ts % WINDOW_US // 25_000 for ts in ts_us}) / 10,
    }


def handshake_features(packets, asked_before):
    """Of one flow's packets in one window. `asked_before` are its device's names of the hour before."""

    def values(name):
        return [packet[name] for packet in packets if packet[name] is not None]

    def entropy(name):
        return -sum(count / len(name) * math.log2(count / len(name)) for count in Counter(name.lower()).values())

    return {
        "dns_churn": len({name.lower() for name in values("dns_query")} - asked_before),
        "dns_ttl_var": np.var([ttl for ttls in values("dns_ttls") for ttl in ttls] or [0]),
        "dns_q": len(values("dns_query")),
        "tls_sni_entropy": np.mean([entropy(name) for name in values("tls_sni")] or [0]),
        "tls_cert_valid_days": np.mean(values("tls_cert_days") or [0]),
    }


def world_features(packets, windows, device, clique, link_bps, w):
    """A row for each window and flow, in a world of under an hour. `w` maps (flow, neighbour) to a weight."""
    flows, rows, asked = range(len(device)), [], {owner: set() for owner in device}
    for window in range(windows):
        inside = [packet for packet in packets if packet["ts_us"] // WINDOW_US == window]
        own = [[packet for packet in inside if packet["flow_id"] == flow] for flow in flows]
        sent = [sum(packet["size"] for packet in own[flow]) for flow in flows]
        for flow in flows:
            on_link = sum(sent[other] for other in flows if clique[other] == clique[flow])
            neighbours_bps = sum(w.get((flow, other), 0) * sent[other] * 8 * 4 for other in flows)
            row = {"window_id": window, "flow_id": flow, "device_id": device[flow], "clique_id": clique[flow]}
            row |= {"share": sent[flow] / on_link if on_link else 0, "q": neighbours_bps / link_bps[clique[flow]]}
            row |= timing_features([packet["ts_us"] for packet in own[flow]], [packet["size"] for packet in own[flow]])
            rows.append(row | handshake_features(own[flow], asked[device[flow]]))
        for packet in inside:
            if packet["dns_query"]:
                asked[device[packet["flow_id"]]].add(packet["dns_query"].lower())
    return rows


def gaps_in_window(ts_us, flows):
    gaps = []
    for at, (now_us, flow) in enumerate(zip(ts_us, flows, strict=True)):
        same = [
            ts_us[other]
            for other in range(at)
            if (flows[other], ts_us[other] // WINDOW_US) == (flow, now_us // WINDOW_US)
        ]
        gaps.append(now_us - same[-1] if same else 0)
    return gaps
