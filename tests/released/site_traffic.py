"""The traffic behind the released sites and states: one home, as packets and as Zeek logs.

A release is given the first eight hours, and a later one the ninth. Never change what these hours hold.
"""

import ipaddress
import struct

from crafted import T0_US, Packet, mac_of, pcap
from crafted_logs import conn, zeek

HOUR_S = 3600
BURN_IN = "--set=calibration.burn_in=65m"
CAMERA, PRINTER, PLUG, TV = DEVICES = [f"192.168.1.{host}" for host in (10, 11, 12, 13)]
ROUTER = "192.168.1.1"
# From and to which hour. Nothing was recorded between the first two.
PIECES = {"first": (0, 3), "second": (3.5, 6), "third": (6, 8), "later": (8, 9)}
UPGRADE_US = T0_US + 8 * HOUR_S * 10**6
# Who scans which network, from which hour, how many hosts, and how many seconds apart.
_SCANS = [
    (CAMERA, "203.0.113", 2, 120, 0.5),
    (PRINTER, "198.18.1", 4, 120, 0.5),  # its owner has muted this by then
    (CAMERA, "198.18.2", 5.5, 120, 0.5),
    (TV, "198.18.3", 8 - 60 / HOUR_S, 240, 0.5),  # it goes on across the upgrade
    (PLUG, "198.18.4", 8.05, 40, 8),  # so slow that only a learnt limit finds it
    (PRINTER, "198.18.5", 8.5, 120, 0.5),
]


def cloud_of(device):
    """Its address and its name."""
    host = device.rpartition(".")[2]
    return f"198.51.100.{host}", f"cloud.vendor-{host}.example"


def _within(piece, events):
    from_h, to_h = PIECES[piece]
    return [event for event in events if from_h * HOUR_S <= event[0] < to_h * HOUR_S]


def _calls(piece):
    return _within(piece, ((at_s + 5 + n, own) for at_s in range(0, 9 * HOUR_S, 120) for n, own in enumerate(DEVICES)))


def _lookups(piece):
    """There are none after the upgrade, so a peer has a name then only if that was kept."""
    return _within(piece, ((at_s + 1 + n, own) for at_s in range(0, 8 * HOUR_S, 1800) for n, own in enumerate(DEVICES)))


def _probes(piece):
    every = (
        (from_h * HOUR_S + n * pause_s, own, f"{network}.{n + 1}")
        for own, network, from_h, hosts, pause_s in _SCANS
        for n in range(hosts)
    )
    return _within(piece, every)


def _port(at_s):
    return 20_000 + int(at_s)


def capture(piece):
    def packet(at_s, *fields):
        return Packet(T0_US + round(at_s * 10**6), *fields)

    packets = [packet(at_s, own, peer, 39_999, 2323, 6, b"") for at_s, own, peer in _probes(piece)]
    for at_s, own in _calls(piece):
        packets.append(packet(at_s, own, cloud_of(own)[0], _port(at_s), 443, 17, bytes(200)))
        packets.append(packet(at_s + 0.02, cloud_of(own)[0], own, 443, _port(at_s), 17, bytes(90)))
    for at_s, own in _lookups(piece):
        query, answer = _dns_messages(*cloud_of(own))
        packets.append(packet(at_s, own, ROUTER, _port(at_s), 53, 17, query))
        packets.append(packet(at_s + 0.01, ROUTER, own, 53, _port(at_s), 17, answer))
    if piece == "first":
        request = (b"\1\1\6".ljust(28, b"\0") + mac_of(CAMERA)).ljust(236, b"\0") + b"\x63\x82\x53\x63\x35\1\3"
        packets.append(packet(10, CAMERA, ROUTER, 68, 67, 17, request + b"\x0c\x0bdoor-camera\xff"))
    return pcap(sorted(packets))


def _dns_messages(address, name):
    question = b"".join(bytes([len(label)]) + label for label in name.encode().split(b".")) + b"\0\0\1\0\1"
    record = b"\xc0\x0c" + struct.pack(">HHIH", 1, 1, 86_400, 4) + ipaddress.ip_address(address).packed
    query, answer = struct.pack(">6H", 7, 0x100, 1, 0, 0, 0), struct.pack(">6H", 7, 0x8180, 1, 1, 0, 0)
    return query + question, answer + question + record


def logs(piece):
    """The text of each log, by its file's name."""
    asked = [conn(at_s, 0.01, own, ROUTER, _port(at_s), 53, "udp", (1, 70), (1, 86)) for at_s, own in _lookups(piece)]
    calls = [conn(at_s, 0.1, own, cloud_of(own)[0], _port(at_s)) for at_s, own in _calls(piece)]
    probes = [conn(at_s, 0, own, peer, 39_999, 2323, "tcp", (1, 40), (0, 0)) for at_s, own, peer in _probes(piece)]
    rows = {"conn": sorted(asked + calls + probes, key=lambda row: row["ts"]), "dns": [], "dhcp": []}
    for row in asked:
        address, name = cloud_of(row["id.orig_h"])
        ends = {key: row[key] for key in ("ts", "uid", "id.orig_h", "id.orig_p", "id.resp_h", "id.resp_p", "proto")}
        rows["dns"].append(ends | {"query": name, "answers": [address]})
    if piece == "first":
        lease = {"mac": mac_of(CAMERA).hex(":"), "host_name": "door-camera", "assigned_addr": CAMERA}
        rows["dhcp"].append({"ts": T0_US // 10**6 + 10, **lease})
    return {f"{kind}.{piece}.log": zeek(kind, own) for kind, own in rows.items() if own}


def write(source, folder, *pieces):
    """Put these pieces into `folder`, as `packets` or as `logs`. Returns the folder, or the last capture."""
    folder.mkdir(parents=True, exist_ok=True)
    for piece in pieces:
        if source == "packets":
            (folder / f"{piece}.pcap").write_bytes(capture(piece))
        else:
            for name, text in logs(piece).items():
                (folder / name).write_text(text)
    return folder / f"{pieces[-1]}.pcap" if source == "packets" else folder
