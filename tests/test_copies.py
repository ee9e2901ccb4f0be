"""A packet that was recorded twice is marked, and one that was sent twice is not."""

import lzma
import random
import struct
from collections import Counter

import pytest
from crafted import T0_US, Packet, chatter, dns_message, flood, frame, ip_bytes, mac_of, pcap, pcap_of
from parsed import parsed
from shared_files import SHARED, needs_shared, sample

from nosgate.read.tally import Tally
from nosgate.udfs import copies

CHATTER = chatter(20)
LATER_US = T0_US + 5_000_000


def marks(*files, **options):
    return parsed(*files, **options)["is_copy"].to_pylist()


def twice(packets, gap_us=20):
    return [each for packet in packets for each in (packet, packet._replace(ts_us=packet.ts_us + gap_us))]


def routed(ip):
    at = 8 if ip[0] >> 4 == 4 else 7
    return ip[:at] + bytes([ip[at] - 1]) + (ip[9:10] + b"\1\0" + ip[12:] if at == 8 else ip[8:])


def on_other_vlan(packet):
    return bytes.fromhex("020000000909 020000000001 81000014") + frame(packet, ip=routed(ip_bytes(packet)))[12:]


@pytest.mark.parametrize("piece_bytes", [1 << 20, 997])
@pytest.mark.parametrize("link", ["ethernet", "sll"])
def test_a_mirror_port_that_doubles_everything(link, piece_bytes):
    packets = sorted(CHATTER + flood(LATER_US, 1))
    assert marks(pcap(twice(packets), link), piece_bytes=piece_bytes) == [False, True] * len(packets)


def test_a_mirror_port_that_doubles_only_what_stays_in_the_lan():
    ends = ["192.168.1.20", "192.168.1.21"]
    inside = [Packet(T0_US + at * 50_000, ends[at % 2], ends[1 - at % 2], proto=6, seq=at) for at in range(400)]
    assert 380 <= sum(marks(pcap(sorted(CHATTER + twice(inside))))) <= 400


@pytest.mark.parametrize("ends", [("192.168.1.2", "192.168.7.2"), ("fd00::2", "fd00:7::2")])
def test_a_trunk_shows_a_routed_flood_again(ends):
    packets = flood(T0_US, 1, *ends)
    source = bytes(6) + mac_of("192.168.1.2")
    records = [(packet.ts_us, source + frame(packet)[12:]) for packet in packets]
    records = sorted(records + [(packet.ts_us + 3000, on_other_vlan(packet)) for packet in packets])
    assert marks(pcap_of(records)) == [not data.startswith(source) for _, data in records]


def test_any_shows_a_packet_on_each_interface_that_it_crosses():
    def cooked(interface, is_outgoing, ip):
        return struct.pack(">HHIHBB8x", 0x0800, 0, interface, 1, 4 * is_outgoing, 6) + ip

    records = []
    for packet in sorted(CHATTER + flood(LATER_US, 1)):
        ip = ip_bytes(packet)
        way = [cooked(2, False, ip), cooked(3, False, ip), cooked(4, True, routed(ip)), cooked(5, True, routed(ip))]
        records += [(packet.ts_us + step, data) for step, data in enumerate(way)]
    assert marks(pcap_of(records, 276)) == [False, True, True, True] * (len(records) // 4)


REPEATS = {
    "a flood": flood(LATER_US, 1),
    "a fast flood": [Packet(LATER_US + at // 3) for at in range(3000)],
    "a flood in pairs": twice(flood(LATER_US, 1)),
    "a scan in pairs": twice([Packet(LATER_US + 100 * at, dst=f"203.0.113.{at}", proto=6) for at in range(250)]),
    "duplicate ACKs": [Packet(LATER_US + 15 * at, proto=6, payload=b"") for at in range(4)],
    "retransmissions": [Packet(LATER_US + 200_000 * 2**at, proto=6) for at in range(4)],
}


@pytest.mark.parametrize("kind", REPEATS)
def test_what_was_sent_again_is_no_copy(kind):
    assert not any(marks(pcap(sorted(CHATTER + REPEATS[kind]))))


def test_a_flood_hides_one_packet_at_most_even_where_copies_are_believed():
    fast = REPEATS["a fast flood"]
    assert [sum(marks(pcap(packets))) for packets in (REPEATS["a flood"], fast)] == [0, 1]
    assert sum(marks(pcap(sorted(twice(CHATTER) + fast)))) == len(CHATTER) + 1


def test_a_falling_ttl_or_a_changing_mac_alone_hides_nothing():
    ip = ip_bytes(Packet(0))
    falling = [frame(Packet(0), ip=ip[:8] + bytes([ttl]) + ip[9:]) for ttl in range(200, 0, -1)]
    forged = [bytes(11) + bytes([last]) + frame(Packet(0))[12:] for last in range(200)]
    assert not any(marks(pcap_of(enumerate(falling + forged, T0_US))))


def test_a_name_cannot_pass_as_the_copy_of_another():
    first, second = (Packet(T0_US, dport=53, payload=dns_message(b"a" * 60 + end)) for end in (b".a", b".b"))
    assert marks(pcap([first, second])) == [False, False]


def test_files_that_overlap(monkeypatch):
    packets = sorted(CHATTER + flood(LATER_US, 1))
    files = pcap(packets[:900]), pcap(packets[300:400]), pcap(packets[500:], "qinq")
    assert marks(*files, piece_bytes=50_000) == [False] * 900 + [True] * 500 + [False] * (len(packets) - 900)
    assert not any(marks(pcap(CHATTER[::2]), pcap(CHATTER[1::2])))
    monkeypatch.setattr("nosgate.read.copies.MAX_OVERLAP_PACKETS", 200)
    marks(*files, piece_bytes=50_000, tally=(tally := Tally()))
    assert "overlap in time" in tally.warnings[0]


def slow_marks(records):
    """`mark_copies` for IPv4 over Ethernet, with whole packets in place of hashes."""
    recent, scores, witnessed_us, singles = {}, Counter(), {}, 0
    for now_us, data in records:
        path, sender, ttl, content = data[:12], data[6:12], data[22], data[14:22] + data[26:]
        last = recent.get(content)
        gap_us = now_us - last["us"] if last else float("inf")
        is_recent = gap_us <= copies.FORWARDING_US
        if is_recent and sender != last["sender"] and ttl == last["ttl"] - 1 and last["unforwarded"]:
            last["unforwarded"] -= 1
            yield True
            continue
        is_repeat = is_recent and (sender, ttl) == (last["sender"], last["ttl"])
        stands_out = is_repeat and copies.TWIN_CONTRAST * max(gap_us, copies.CLOCK_JITTER_US) < last["gap_us"]
        is_twin = stands_out and gap_us <= copies.TWIN_US
        singles += -1 if is_twin else 1
        scores[path] += copies.TWIN_SCORE if is_twin else copies.SINGLE_SCORE
        scores[path] = min(max(scores[path], copies.LOWEST_SCORE), copies.HIGHEST_SCORE)
        if is_twin and scores[path] >= copies.WITNESS_SCORE:
            witnessed_us[sender] = now_us
        has_witness = any(now_us - us <= copies.WITNESS_US for other, us in witnessed_us.items() if other != sender)
        yield is_twin and ((singles == 0 and gap_us <= copies.PROMPT_TWIN_US) or has_witness)
        recent[content] = {
            "us": now_us,
            "sender": sender,
            "ttl": ttl,
            "gap_us": 0 if is_twin else gap_us if is_repeat else copies.FORWARDING_US,
            "unforwarded": last["unforwarded"] + 1 if is_repeat else 1,
        }


@pytest.mark.parametrize("seed", range(4))
def test_the_kernel_agrees_with_its_twin(seed):
    draw, records, now_us = random.Random(seed), [], T0_US
    for _ in range(1500):
        now_us += draw.choices([10, 900, 30_000, 400_000, 300_000_000], [5, 20, 50, 20, 1])[0]
        packet = Packet(0, f"192.168.1.{draw.randrange(3)}", sport=draw.randrange(3))
        passed_on = bytes(11) + b"\7" + frame(packet, ip=routed(ip_bytes(packet)))[12:]
        for data in [frame(packet)] * draw.choices([1, 2, 3], [2, 7, 1])[0] + [passed_on] * draw.choice([0, 0, 1, 3]):
            records.append((now_us := now_us + draw.choice([0, 20, 20, 100]), data))
    assert marks(pcap_of(records), piece_bytes=9999) == list(slow_marks(records))


@needs_shared
def test_only_the_mirrored_sample_has_copies():
    mirrored = marks(lzma.decompress(sample("mirrored-twice.pcap.xz").read_bytes()))
    assert 2 * sum(mirrored) == len(mirrored)
    for folder in ("benign", "attacks", "channels", "captures"):
        for path in (SHARED / "samples" / folder).glob("*.pcap"):
            assert not any(marks(path.read_bytes())), path
