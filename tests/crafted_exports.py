"""NetFlow and IPFIX datagrams, made byte by byte. A record maps an element's number to its bytes."""

import ipaddress
import struct

from crafted import T0_US, Packet, pcap

NOW_S, PORT, VARIABLE = T0_US // 10**6, 2055, 65_535
REVERSE = 29305


def number(value, length=4):
    return value.to_bytes(length)


def flow(src="192.168.1.7", dst="198.51.100.7", sport=40_000, dport=443, proto=6, packets=5, size=500, **_):
    kinds = (27, 28) if ":" in src else (8, 12)
    ends = {kind: ipaddress.ip_address(text).packed for kind, text in zip(kinds, (src, dst), strict=True)}
    return ends | {7: number(sport, 2), 11: number(dport, 2), 4: number(proto, 1), 2: number(packets), 1: number(size)}


def in_ms(start_s, end_s):
    return {152: number(round((NOW_S + start_s) * 1000), 8), 153: number(round((NOW_S + end_s) * 1000), 8)}


def a_set(set_id, body):
    return struct.pack(">HH", set_id, 4 + len(body)) + body


def _specifiers(record):
    """A key may be (enterprise, number). A value that is text has a variable length."""
    for key, value in record.items():
        length = VARIABLE if isinstance(value, str) else len(value)
        yield (
            struct.pack(">HHI", key[1] | 0x8000, length, key[0])
            if isinstance(key, tuple)
            else struct.pack(">HH", key, length)
        )


def template(record, template_id=256, version=10):
    return a_set(0 if version == 9 else 2, struct.pack(">HH", template_id, len(record)) + b"".join(_specifiers(record)))


def options_template(record, template_id=300, version=10):
    """Its first field is the scope."""
    counts = (4, 4 * len(record) - 4) if version == 9 else (len(record), 1)
    return a_set(
        1 if version == 9 else 3, struct.pack(">HHH", template_id, *counts) + b"".join(_specifiers(record)) + bytes(2)
    )


def data(records, template_id=256):
    def encoded(value):
        if isinstance(value, bytes):
            return value
        return (number(len(value), 1) if len(value) < 255 else b"\xff" + number(len(value), 2)) + value.encode()

    return a_set(template_id, b"".join(encoded(value) for record in records for value in record.values()))


def ipfix(*sets, sequence=0, at_s=100, domain=1):
    return struct.pack(">HHIII", 10, 16 + sum(map(len, sets)), int(NOW_S + at_s), sequence, domain) + b"".join(sets)


def v9(*sets, sequence=0, at_s=100, uptime_ms=1_000_000):
    return struct.pack(">HHIIII", 9, 0, uptime_ms, NOW_S + at_s, sequence, 1) + b"".join(sets)


def v5(count=1, sequence=0, sampling=0):
    record = bytes([192, 168, 1, 7, 198, 51, 100, 7]) + struct.pack(
        ">8xIIIIHHxBB9x", 5, 500, 990_000, 995_000, 40_000, 443, 2, 6
    )
    return struct.pack(">HHIIIIHH", 5, count, 1_000_000, NOW_S + 100, 0, sequence, 0, sampling) + record * count


def recording(datagrams):
    return pcap(
        [Packet(T0_US + at, "192.168.1.1", "192.168.1.2", 9999, PORT, 17, each) for at, each in enumerate(datagrams)]
    )


def scan_exports(start_s, hosts=200, device="192.168.1.66"):
    probes = [
        flow(device, f"203.0.113.{host}", dport=23, packets=1, size=60)
        | {6: number(2, 1)}
        | in_ms(*[start_s + host / 4] * 2)
        for host in range(1, hosts)
    ]
    return [
        ipfix(template(probes[0]), data(probes[at : at + 20]), sequence=at, at_s=start_s + 90)
        for at in range(0, hosts - 1, 20)
    ]
