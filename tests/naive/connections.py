"""The connections of one device with the outside, from packets that show both directions and their TCP flags."""

from collections import defaultdict

FIN, SYN, RST, ACK = 1, 2, 4, 16
IDLE_S = 900


def _cut(packets):
    """Each packet is (ts_us, ends, is_sent, flags, size), where `ends` is (own port, peer, peer's port)."""
    connections, latest = [], {}
    for packet in packets:
        ts_us, ends, _, flags, _ = packet
        earlier = latest.get(ends)
        is_idle = earlier is None or ts_us // 10**6 - earlier[-1][0] // 10**6 >= IDLE_S
        if is_idle or (flags == SYN and _has_ended(earlier)):
            connections.append([])
            latest[ends] = connections[-1]
        latest[ends].append(packet)
    return connections


def _is_answered(packets):
    return any(is_sent != packets[0][2] and not flags & RST for _, _, is_sent, flags, _ in packets)


def _has_ended(packets):
    return any(packet[3] & (FIN | RST) and _is_answered(packets[: at + 1]) for at, packet in enumerate(packets))


def progress(packets):
    """For connections that begin with their caller's SYN."""
    rows = []
    for connection_id, own in enumerate(_cut(packets)):
        is_outbound, seconds = own[0][2], defaultdict(list)
        for at, packet in enumerate(own):
            seconds[packet[0] // 10**6].append((*packet, _is_answered(own[: at + 1]), _is_answered(own[:at])))
        for second in seconds.values():
            sent = [packet for packet in second if packet[2]]
            rows.append(
                {
                    "start_us": second[0][0],
                    "last_us": second[-1][0],
                    "connection_id": connection_id,
                    "port": own[0][1][2 if is_outbound else 0],
                    "is_outbound": is_outbound,
                    "is_opening": second[0][:5] == own[0],
                    "is_answered": second[-1][5],
                    "is_first_answer": second[-1][5] and not second[0][6],
                    "sent_packets": len(sent),
                    "unanswered_packets": sum(is_outbound and not packet[5] for packet in sent),
                    "sent_bytes": sum(packet[4] for packet in sent),
                    "received_bytes": sum(packet[4] for packet in second if not packet[2]),
                }
            )
    return sorted(rows, key=lambda row: row["start_us"])
