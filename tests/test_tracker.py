import numpy as np
import pyarrow as pa
import pytest
from crafted import T0_US, Packet, input_table

from nosgate.basics.arrays import with_columns
from nosgate.engine import state
from nosgate.engine.identity import stretches
from nosgate.engine.identity.tracker import CLIQUES, MAX_DEVICES, Tracker

HOST, ROUTER, OTHER = 0x020000000002, 0x020000000001, 0x020000000003


def owners(flows, local=()):
    """(device, clique) of each (src, dst, source MAC, destination MAC)."""
    table = input_table([Packet(T0_US + at, src, dst, at) for at, (src, dst, *_) in enumerate(flows)])
    tracker = Tracker(local)
    opened = tracker.track(with_columns(table, src_mac=[f[2] for f in flows], dst_mac=[f[3] for f in flows]))[1]
    return [(tracker.device_name(row["device_id"]), CLIQUES[row["clique_id"]]) for row in opened.to_pylist()]


def test_a_flow_belongs_to_its_local_end():
    host = "02:00:00:00:00:02"
    assert owners(
        [
            ("192.168.1.2", "8.8.8.8", HOST, ROUTER),
            ("8.8.8.8", "192.168.1.2", ROUTER, HOST),
            ("192.168.1.2", "192.168.1.3", HOST, OTHER),
            ("192.168.1.2", "239.255.255.250", HOST, 0x01005E7FFFFA),
            ("192.168.1.1", "192.168.1.2", ROUTER, HOST),
            ("0.0.0.0", "255.255.255.255", OTHER, 2**48 - 1),
            ("10.1.1.1", "8.8.8.8", 0, 0),
            ("192.168.1.3", "8.8.8.8", OTHER, ROUTER),
        ]
    ) == [
        (host, "up"),
        (host, "down"),
        (host, "lan"),
        (host, "lan"),
        ("192.168.1.1", "lan"),
        (None, "lan"),
        ("10.1.1.1", "up"),
        ("02:00:00:00:00:03", "up"),
    ]


def test_a_host_that_forges_its_source_stays_itself():
    flows = [("192.168.1.2", "8.8.8.8", HOST, ROUTER), ("5.6.7.8", "9.9.9.9", HOST, ROUTER)]
    assert set(owners([*flows, flows[0]])) == {("02:00:00:00:00:02", "up")}


@pytest.mark.parametrize(
    "hint", [("8.8.8.8", "192.168.1.2", ROUTER, HOST), ("2001:db8:1::2", "ff02::1:ff00:1", HOST, 0x3333FF000001)]
)
def test_a_homes_global_ipv6_addresses_are_local(hint):
    flows = [hint, ("2a00:1::9", "2001:db8:1::2", ROUTER, HOST), ("2001:db8:1::2", "2a00:1::9", HOST, ROUTER)]
    assert owners(flows)[1:] == [("02:00:00:00:00:02", "down"), ("02:00:00:00:00:02", "up")]


def test_named_networks_replace_the_private_ones():
    flows = [("147.32.1.1", "10.0.0.1", 0, 0), ("10.0.0.1", "8.8.8.8", 0, 0)]
    assert owners(flows, ("147.32.0.0/16",)) == [("147.32.1.1", "up"), (None, "up")]


def test_a_flow_is_live_for_120_windows_after_its_last_packet():
    times = [T0_US, T0_US + 121 * 250_000 - 1, T0_US + 241 * 250_000]
    assert Tracker(()).track(input_table([Packet(ts) for ts in times]))[0]["flow_id"].to_pylist() == [0, 0, 1]


def test_ids_survive_the_tables_growth_and_ties_go_by_flow():
    tracker, ports = Tracker(()), range(3000)
    for first in range(0, 3000, 500):
        tracker.track(input_table([Packet(T0_US + first, sport=port) for port in ports[first : first + 500]]))
    again = tracker.track(input_table([Packet(T0_US + 10**6, sport=port) for port in reversed(ports)]))[0]
    assert again["flow_id"].to_pylist() == again["src_port"].to_pylist() == list(ports)


def test_devices_past_the_limit_are_counted():
    packets = [Packet(T0_US, f"10.0.{index // 256}.{index % 256}") for index in range(MAX_DEVICES + 5)]
    tracker = Tracker(())
    device_id = tracker.track(input_table(packets, macs=False))[0]["device_id"]
    assert (tracker.flows_without_room, pa.compute.sum(pa.compute.equal(device_id, 0)).as_py()) == (5, 5)


def muddle(seed, count=1500):
    """Hosts that move, share a MAC, forge sources and flood, in no sensible order."""
    random, packets, macs = np.random.default_rng(seed), [], []
    times_us = T0_US + np.cumsum(random.choice([1, 10**5, 10**6, 10**9], count, p=[0.3, 0.5, 0.197, 0.003]))
    for ts_us in times_us.tolist():
        host, number = random.integers(3), random.integers(2, 250)
        sources = [
            f"192.168.1.{host + 2}",
            f"192.168.1.{number % 5}",
            f"10.0.0.{number}",
            f"5.6.7.{number}",
            f"fd00::{host}",
        ]
        own = sources[random.choice(5, p=[0.6, 0.02, 0.28, 0.05, 0.05] if host else [0.9, 0.05, 0, 0, 0.05])]
        peer = "2a00::1" if ":" in own else random.choice(["8.8.8.8", "9.9.9.9", "192.168.1.3"])
        mac = HOST + int(host if random.random() < 0.98 else number)
        direction = -1 if "10.0" not in own and random.random() < 0.4 else 1
        packets.append(Packet(ts_us, *(own, str(peer))[::direction], *(40_000 + int(number) % 3, 443)[::direction]))
        macs.append((mac, ROUTER)[::direction])
    return with_columns(input_table(packets), src_mac=[pair[0] for pair in macs], dst_mac=[pair[1] for pair in macs])


@pytest.mark.parametrize("seed", range(6))
def test_neither_precedents_nor_cuts_nor_restarts_change_anything(seed, monkeypatch):
    packets, whole, tracker, parts = muddle(seed), Tracker((), 24), Tracker((), 24), []
    expected = whole.track(packets)
    monkeypatch.setattr(stretches, "precedent", lambda *_: None)
    while (done := sum(len(part[0]) for part in parts)) < len(packets):
        parts.append(tracker.track(packets.slice(done, 1 + done % 97), newcomers=1))
        tracker = state._restored(Tracker((), 24), "", dict(state._arrays(tracker, "")))
    assert tuple(map(pa.concat_tables, zip(*parts, strict=True))) == expected
    assert (tracker.identities.known, tracker.leases.take()) == (whole.identities.known, whole.leases.take())
