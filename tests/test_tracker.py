import pyarrow as pa
import pytest
from crafted import T0_US, Packet, input_table

from nosgate.basics.arrays import with_columns
from nosgate.tracking.tracker import CLIQUES, MAX_DEVICES, Tracker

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
