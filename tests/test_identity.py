"""Who is who, on networks where an address or a MAC alone would mislead. A gate must never take a neighbour."""

import ipaddress
import itertools

import numpy as np
import pytest
from crafted import ROUTER_MAC, T0_US, Packet, ip_bytes, pcap_of
from hypothesis import given
from hypothesis import strategies as st
from parsed import parsed
from test_pages import packed
from test_watch import feed

import nosgate
from nosgate.basics.addresses import address_text
from nosgate.enforce.enforcer import Enforcer
from nosgate.enforce.firewall import Firewall
from nosgate.engine import state
from nosgate.engine.engine import Engine
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.knowledge import Split
from nosgate.engine.identity.tracker import Tracker
from nosgate.engine.identity.vendors import vendor_of
from nosgate.settings.load import settings_from

ANN, BOB, REPEATER = "02:00:00:00:00:0a", "02:00:00:00:00:0b", "02:00:00:00:00:99"
ROUTER, MODEM = ROUTER_MAC.hex(":"), "02:00:00:00:00:fe"
SETTINGS = {"detectors": "nos-plus", "calibration.burn_in": "2h", "gate.max_device_share": 1}


def seen(packet, src_mac, dst_mac, hops=0):
    ip = bytearray(ip_bytes(packet))
    is_ipv6 = ip[0] >> 4 == 6
    ip[7 if is_ipv6 else 8] -= hops
    macs = bytes.fromhex((dst_mac + src_mac).replace(":", ""))
    return packet.ts_us + 300 * hops, macs + (b"\x86\xdd" if is_ipv6 else b"\x08\0") + ip


def talk(address, mac, start_s, end_s, is_on_trunk=False):
    """A call to a cloud every 20 s, which is answered."""
    frames, number = [], int(address[-1])
    for second in range(start_s, end_s, 20):
        cloud = f"2a00:{1 + second // 20 % 3}::9" if ":" in address else "198.51.100.9"
        ts_us, port, payload = T0_US + second * 10**6 + number, 40_000 + number, second.to_bytes(8)
        call = Packet(ts_us, address, cloud, port, payload=payload)
        answer = Packet(ts_us + 20_000, cloud, address, 443, port, payload=payload)
        frames += [seen(call, mac, ROUTER), seen(answer, ROUTER, mac, hops=int(is_on_trunk))]
        frames += [seen(call, ROUTER, MODEM, hops=1), seen(answer, MODEM, ROUTER)] * is_on_trunk
    return frames


def scan(address, mac, start_s, first_host=0):
    hosts = [
        str(ipaddress.ip_address("2a00:bad::" if ":" in address else "198.18.0.0") + first_host + at)
        for at in range(200)
    ]
    start_us = T0_US + start_s * 10**6
    return [
        seen(Packet(start_us + 40_000 * at, address, host, 50_000, 23), mac, ROUTER) for at, host in enumerate(hosts)
    ]


V4 = {number: f"192.168.1.{number}" for number in range(10, 14)}
# Each story's frames, its devices, and the device that scans, with its address and what a gate on it may match.
STORIES = {
    "a new lease": (
        talk(V4[10], ANN, 0, 600) + talk(V4[12], ANN, 700, 3000) + talk(V4[11], BOB, 0, 3000) + scan(V4[12], ANN, 2900),
        {ANN, BOB},
        (ANN, V4[12], {ANN, V4[12]}),
    ),
    "swapped addresses": (
        talk(V4[10], ANN, 0, 600)
        + talk(V4[11], BOB, 0, 600)
        + talk(V4[11], ANN, 700, 3000)
        + talk(V4[10], BOB, 700, 3000)
        + scan(V4[11], ANN, 2900),
        {ANN, BOB},
        (ANN, V4[11], {ANN, V4[11]}),
    ),
    "a repeater": (
        [frame for number in (10, 11, 12) for frame in talk(V4[number], REPEATER, 0, 3000)]
        + scan(V4[12], REPEATER, 2900),
        {REPEATER, V4[11], V4[12]},
        (V4[12], V4[12], {V4[12]}),
    ),
    "the first device behind a repeater": (
        talk(V4[10], REPEATER, 0, 3000) + talk(V4[11], REPEATER, 900, 3000) + scan(V4[10], REPEATER, 2900),
        {REPEATER, V4[11]},
        (REPEATER, V4[10], {V4[10]}),
    ),
    "privacy addresses and a new prefix": (
        talk(V4[10], ANN, 0, 3000)
        + talk(V4[11], BOB, 0, 3000)
        + talk("2001:db8:1::a1", ANN, 0, 900)
        + talk("2001:db8:1::a2", ANN, 900, 1800)
        + talk("2001:db8:2::a3", ANN, 2400, 3000)
        + scan("2001:db8:2::a3", ANN, 2900),
        {ANN, BOB},
        (ANN, "2001:db8:2::a3", {ANN, V4[10], "2001:db8:1::a1", "2001:db8:1::a2", "2001:db8:2::a3"}),
    ),
    "only IPv6": (
        talk("2001:db8:1::a1", ANN, 0, 900)
        + talk("2001:db8:1::a2", ANN, 900, 3000)
        + talk("2001:db8:1::b3", BOB, 0, 3000)
        + scan("2001:db8:1::a2", ANN, 2900),
        {ANN, BOB},
        (ANN, "2001:db8:1::a2", {ANN, "2001:db8:1::a1", "2001:db8:1::a2"}),
    ),
    "a trunk": (
        talk(V4[10], ANN, 0, 3000, True) + talk(V4[11], BOB, 0, 3000, True) + scan(V4[10], ANN, 2900),
        {ANN, BOB},
        (ANN, V4[10], {ANN, V4[10]}),
    ),
    "a neighbour's address is forged": (
        talk(V4[10], ANN, 0, 3000) + talk(V4[11], BOB, 0, 3000) + scan(V4[11], ANN, 2900),
        {ANN, BOB},
        (ANN, V4[10], {ANN, V4[10]}),
    ),
}


class RememberingFirewall(Firewall):
    def __init__(self):
        self.ever_gated = set()

    def repair(self):
        return False

    def offload_warnings(self):
        return []

    def own_addresses(self):
        return set()

    def gate(self, gates):
        self.ever_gated |= {element.value for element, _, _ in gates}

    def release(self, elements):
        pass


def watched(frames, piece=100, **given):
    """The engine, its alerts, and all that was ever gated. It is fed a few packets at a time."""
    settings = settings_from(SETTINGS, given)
    engine, firewall, alerts = Engine(settings), RememberingFirewall(), []
    enforcer, packets = Enforcer(firewall, settings), parsed(pcap_of(sorted(frames)))
    packets = packets.filter(~packets["is_copy"].to_numpy())
    for first in range(0, len(packets), piece):
        engine.intake.add(packets.slice(first, piece))
        decisions = engine.step()
        enforcer.apply(decisions.gates, engine)
        alerts += decisions.alerts
    return engine, alerts, firewall.ever_gated


@pytest.mark.parametrize("story", STORIES)
def test_the_scanner_alone_is_named_and_gated(story):
    frames, devices, (device, address, marks) = STORIES[story]
    engine, alerts, gated = watched(frames)
    assert {engine.tracker.device_name(device_id) for device_id in engine.roster.known} == devices
    assert [(alert.device, alert.device_ip, alert.kind) for alert in alerts] == [(device, address, "scan")]
    assert gated == marks


@pytest.mark.parametrize("story", ["a repeater", "a trunk"])
def test_analyze_lists_the_same_devices(tmp_path, story):
    frames, devices, (device, address, _) = STORIES[story]
    (tmp_path / "a.pcap").write_bytes(pcap_of(sorted(frames)))
    result = nosgate.analyze(tmp_path / "a.pcap", data=tmp_path)
    listed = nosgate.query("SELECT device, device_ip FROM corpus.devices", data=tmp_path).to_pylist()
    assert sorted(row["device"] for row in listed) == sorted(devices)
    assert {"device": device, "device_ip": address} in listed
    assert result["verdict"].startswith(f"1 alert, on {address}.")


def test_traffic_belongs_to_whoever_then_had_the_address(tmp_path):
    ann_then_bob = talk(V4[10], ANN, 100, 600) + talk(V4[10], BOB, 700, 1200)
    sends = [(50, ANN, 1000), (300, ANN, 500), (900, BOB, 200)]  # the first comes before Ann has spoken
    from_neighbour = [
        seen(Packet(T0_US + second * 10**6, V4[12], V4[10], 50_000 + second, payload=bytes(size - 28)), REPEATER, mac)
        for second, mac, size in sends
    ]
    (tmp_path / "a.pcap").write_bytes(pcap_of(sorted(ann_then_bob + from_neighbour)))
    result, from_cloud = nosgate.analyze(tmp_path / "a.pcap", data=tmp_path), 25 * 36
    received = {device["device"]: device["received_bytes"] for device in result["devices"]}
    assert received == {ANN: from_cloud + 1500, BOB: from_cloud + 200, REPEATER: 0}
    # Bob goes on with the ports that Ann used, so one connection has had two devices.
    assert {lead["device"] for lead in result["leads"]} == {ANN, BOB}
    pages = packed(result)
    assert {device: sum(pages[f"device/{device}"]["timeline"]["received_bytes"]) for device in received} == received


@pytest.mark.parametrize(
    ("story", "allow", "is_spared"),
    [
        ("privacy addresses and a new prefix", V4[10], True),
        ("privacy addresses and a new prefix", ANN.upper().replace(":", "-"), True),
        ("privacy addresses and a new prefix", f"{BOB},{V4[11]}", False),
        ("swapped addresses", V4[11], True),
        ("swapped addresses", V4[10], False),  # which it had before
        ("a repeater", V4[10], False),
        ("a neighbour's address is forged", V4[11], False),
    ],
)
def test_allowing_one_address_spares_the_whole_device_and_no_other(story, allow, is_spared):
    _, alerts, gated = watched(STORIES[story][0], **{"network.allow": allow})
    assert (len(alerts), bool(gated)) == ((0, False) if is_spared else (1, True))


def test_a_gate_that_was_withheld_after_a_mix_up_comes_once_the_attack_outlasts_it():
    # The neighbour is first taken for the same device, which has moved. The scans begin when both are told apart.
    frames = talk(V4[10], REPEATER, 0, 100) + talk(V4[11], REPEATER, 110, 2000) + talk(V4[10], REPEATER, 400, 2000)
    for start_s in range(450, 1300, 10):
        frames += scan(V4[10], REPEATER, start_s, first_host=200 * start_s)
    engine, alerts, gated = watched([frame for frame in frames if frame[0] < T0_US + 900 * 10**6], 400)
    assert (engine.tracker.identities.mixed_up_us(1) > T0_US, len(alerts), gated) == (True, 1, set())
    assert watched(frames, 400)[2] == {V4[10]}


def test_a_forged_allowed_address_spares_only_briefly():
    def spared(frames, seconds):
        allowance = Allowance((V4[13],))
        allowance.note(Tracker(()).track(parsed(pcap_of(sorted(frames))))[1])
        return allowance.spares_devices(np.ones(len(seconds), int), T0_US + np.array(seconds) * 10**6).tolist()

    forged = talk(V4[10], ANN, 0, 100) + scan(V4[13], ANN, 200)
    assert spared(forged, [150, 300, 1900, 2200]) == [False, True, True, False]
    assert spared(forged + talk(V4[10], ANN, 400, 500), [300, 450]) == [True, False]
    answered = talk(V4[10], ANN, 0, 100) + talk(V4[13], ANN, 200, 300) + talk(V4[13], BOB, 5000, 5100)
    assert spared(answered, [4900, 5200]) == [True, False]


def test_an_allowed_device_is_still_spared_after_a_restart(tmp_path):
    frames, allow = STORIES["privacy addresses and a new prefix"][0], {"network.allow": V4[10]}
    restart_us = T0_US + 2890 * 10**6
    state.save(tmp_path / "state", watched([frame for frame in frames if frame[0] < restart_us], **allow)[0], {})
    state.restore(tmp_path / "state", engine := Engine(settings_from(SETTINGS, allow)), {})
    assert feed(engine, pcap_of(scan("2001:db8:2::a3", ANN, 2891))) + engine.preview().decisions.alerts == []
    assert engine.census.allowed_rows > 0


@pytest.mark.parametrize("allow", ["ff:ff:ff:ff:ff:ff", "00:11:22:33:44", "printer"])
def test_what_is_no_devices_mac_is_refused(allow):
    with pytest.raises(nosgate.InputError, match="MAC"):
        settings_from({"network.allow": allow})


@given(st.sampled_from(sorted(STORIES)), st.lists(st.floats(0, 1), max_size=5))
def test_identity_never_looks_ahead_so_cuts_change_nothing(story, cuts):
    packets, tracker = parsed(pcap_of(sorted(STORIES[story][0]))), Tracker((), devices=16)
    edges = sorted({0, len(packets), *(int(cut * len(packets)) for cut in cuts)})
    parts = [tracker.track(packets.slice(first, stop - first))[0] for first, stop in itertools.pairwise(edges)]
    whole = Tracker((), devices=16).track(packets)[0]
    for name in ("device_id", "flow_id"):
        assert np.concatenate([part[name] for part in parts]).tolist() == whole[name].to_pylist()


@pytest.mark.parametrize("story", STORIES)
def test_each_flow_lies_in_a_lease_of_its_device_and_nobody_fights(story):
    tracker = Tracker(())
    flows, leases = tracker.track(parsed(pcap_of(sorted(STORIES[story][0]))))[1].to_pylist(), tracker.leases.take()
    assert (
        len({(lease.device, lease.address) for lease in leases}) >= len(leases) - 4
    )  # it takes a few packets to see through a change
    for flow in (flow for flow in flows if flow["device_id"]):
        own = tracker.device_name(flow["device_id"]), address_text(flow["device_hi"], flow["device_lo"])
        held = [each for each in leases if (each.device, each.address) == own]
        assert any(each.from_us <= flow["first_us"] < each.until_us for each in held)


def calls(address, peers, seconds, port=443):
    """One answered call from behind the repeater at each of these seconds, to each peer in turn."""
    frames = []
    for second, peer in zip(seconds, itertools.cycle(peers)):
        ts_us, own_port, payload = T0_US + second * 10**6, 32_768 + second % 28_000, second.to_bytes(8) * 20
        for step in range(2):
            call = Packet(ts_us + 50_000 * step, address, peer, own_port, port, payload=payload + bytes(step))
            answer = Packet(call.ts_us + 20_000, peer, address, port, own_port, payload=call.payload)
            frames += [seen(call, REPEATER, ROUTER), seen(answer, ROUTER, REPEATER)]
    return frames


def browsing(address, start_s):
    return calls(address, [f"{11 + at // 4}.{at}.0.1" for at in range(250)], range(start_s, start_s + 1000, 2))


# A plug calls its cloud every 20 minutes. In between a laptop joins it behind the repeater, and is taken for the plug.
PLUG = calls(V4[10], ["198.51.100.9"], range(0, 9 * 3600, 1200), 8883)
SPLIT_US = T0_US + 2401 * 10**6


def test_a_small_device_does_not_keep_the_browsing_of_a_laptop_behind_its_repeater():
    beacon = calls(V4[10], ["203.0.113.66"], range(8 * 3600 + 7, 8 * 3600 + 1800, 30), 8443)
    alerts = watched(PLUG + browsing(V4[11], 1300) + beacon, 1000, **{"calibration.burn_in": "6h"})[1]
    assert [(alert.device_ip, alert.kind) for alert in alerts] == [(V4[10], "beacon")]


def test_habits_are_learnt_afresh_only_if_they_are_mixed_and_only_once():
    def splits(frames):
        tracker = Tracker(())
        tracker.track(parsed(pcap_of(sorted(frames))))
        found = tracker.take_splits(SPLIT_US), tracker.take_splits(), tracker.take_splits()
        assert found[0] == found[2] == []
        return found[1]

    # Two days later the MAC no longer counts as shared, and malware on the plug tries the same with another address.
    later_s = 2 * 86_400
    again = calls(V4[10], ["198.51.100.9"], (later_s, later_s + 1200)) + browsing(V4[12], later_s + 100)
    assert splits(PLUG + browsing(V4[11], 1300)) == [Split(SPLIT_US, (1,))]
    assert splits(PLUG + browsing(V4[11], 1300) + again) == [Split(SPLIT_US, (1,))]
    assert splits(PLUG + calls(V4[11], ["198.51.100.7"], range(1300, 1400, 10))) == []
    assert splits(PLUG + [frame for frame in browsing(V4[11], 1300) if frame[1].startswith(ROUTER_MAC)]) == []


def test_a_vendor_comes_only_from_a_registered_mac():
    assert [vendor_of(mac) for mac in (0xB827EB000001, 0xBA27EB000001, 0)] == ["Raspberry Pi Foundation", None, None]
