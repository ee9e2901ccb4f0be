"""A story's connections, and the records that its recorder makes of them: rows of a Zeek log, or packets."""

import ipaddress

import numpy as np
import polars as pl

from simulation.story import ATTACKS, DAY_S, HOUR_S, MINUTE_S

SECOND_US = 10**6
HEADER_BYTES = 40  # of IP and TCP
ORDINARY = 0  # in place of an event's number
LONG_CONNECTIONS = ("old connection", "held connections", "held-open upload")
WRONG_CLOCKS = ("first file ahead", "clock ahead", "clock behind", "set back")
_KEEP_ALIVE_S, _KEEP_ALIVE_BYTES = 240, 100
# A capture on a machine that joins segments has such large packets. They keep an upload's records few.
_LARGEST_PACKET_BYTES, _WIRE_PACKET_BYTES = 60_000, 1400
_ANSWER_US = 20_000
col = pl.col


def address(text):
    return int(ipaddress.IPv4Address(text))


def target_of(attack):
    """Each attack has a /24 of its own, so that an alert can be traced back to it."""
    return address("198.18.0.0") + 256 * attack.number


def records_of(story):
    """In the order of writing. `written_us` is by the true clock, and `ts_us` and `last_us` are as the recorder dates them."""
    tables = [_habits(story, device, 0) for device in story.residents]
    tables += [table for event in story.events if (table := _connections_of(story, event)) is not None]
    connections = pl.concat(tables).sort("start_us", maintain_order=True)
    records = (_rows if story.is_log else _packets)(connections).sort("written_us", maintain_order=True)
    is_recorded = _is_during(0, story.lasts_s)
    for pause in story.all_of("pause"):
        is_recorded &= ~_is_during(pause.at_s, pause.end_s)
    records = records.with_columns(event_records=pl.len().over("event")).filter(is_recorded).with_row_index("record")
    shift_us = _shift_us(story, records)
    return records.with_columns(col("ts_us", "last_us") + story.begins_s * SECOND_US + shift_us, shift_us=shift_us)


def _is_during(from_s, until_s):
    return col("written_us").is_between(from_s * SECOND_US, until_s * SECOND_US, "left")


def _shift_us(story, records):
    shift_us = pl.lit(0, pl.Int64)
    for event in story.all_of(*WRONG_CLOCKS, "row ahead"):
        is_wrong = _is_during(event.at_s, story.lasts_s if event.kind == "set back" else event.end_s)
        if event.kind == "row ahead":
            later = records.filter(_is_during(event.at_s, story.lasts_s), event=ORDINARY)
            is_wrong = col("record").is_in(later["record"].head(1).to_list())
        shift_us += is_wrong.cast(pl.Int64) * int(event.shift_s * SECOND_US)
    return shift_us


def _table(chance, event, start_s, for_s, device, peer, port, sent_bytes, received_bytes):
    start_s = np.atleast_1d(start_s)
    columns = {
        "event": event,
        "start_us": start_s * SECOND_US,
        "for_us": for_s * SECOND_US,
        "device": device,
        "peer": peer,
        "own_port": 1024 + (chance.integers(64_000) + np.arange(len(start_s))) % 64_000,
        "port": port,
        "sent_bytes": sent_bytes,
        "received_bytes": received_bytes,
    }
    return pl.DataFrame({name: np.broadcast_to(each, len(start_s)).astype(np.int64) for name, each in columns.items()})


def _server_of(device):
    return address("198.51.100.0") + address(device) % 256


def _habits(story, device, from_s):
    """Every few minutes it calls its server. It may call others too, each at least eight times in a day of learning."""
    chance, tables = np.random.default_rng([story.seed, address(device)]), []
    every_s = [chance.uniform(3, 10) * MINUTE_S, *chance.uniform(15 * MINUTE_S, 3 * HOUR_S, chance.integers(3))]
    for number, pause_s in enumerate(every_s):
        start_s = np.arange(from_s + number * chance.uniform(0, pause_s / 2), story.lasts_s, pause_s)
        start_s += chance.uniform(0, pause_s / 10, len(start_s))
        sent_bytes = chance.uniform(600, 3000) * chance.uniform(0.8, 1.2, len(start_s))
        peer, port = _server_of(device) + 256 * number, chance.choice((443, 8883)) if number else 443
        tables.append(_table(chance, ORDINARY, start_s, 1, address(device), peer, port, sent_bytes, 3000))
    return pl.concat(tables)


def _connections_of(story, event):
    chance = np.random.default_rng([story.seed, event.number])
    if event.kind == "newcomer":
        return _habits(story, event.device, event.at_s)
    if event.kind == "crowd":
        return _guests(chance, event)
    if event.kind in ATTACKS:
        return _attack(chance, event)
    if event.kind in LONG_CONNECTIONS:
        return _kept_alive(chance, event, story.lasts_s)
    return None


def _guests(chance, crowd):
    calls = chance.integers(2, 10, crowd.size)
    guest, call = np.repeat(np.arange(crowd.size), calls), _counting_up_to(calls)
    start_s = chance.uniform(crowd.at_s, crowd.end_s, crowd.size)[guest] + call * 10 * MINUTE_S
    device = address(f"10.{crowd.number}.0.1") + guest // 250 * 256 + guest % 250
    return _table(chance, crowd.number, start_s, 1, device, address("203.0.113.2"), 443, 1700, 3200)


def _attack(chance, attack):
    number, device, target = attack.number, address(attack.device), target_of(attack) + 1
    if attack.kind.endswith("upload"):
        return _table(chance, number, attack.at_s, attack.for_s, device, target, 443, attack.size, attack.size // 50)
    start_s = np.linspace(attack.at_s, attack.end_s, attack.size)
    peer, port = (
        (target + np.arange(attack.size), chance.choice((23, 445, 8080))) if attack.kind == "scan" else (target, 80)
    )
    return _table(chance, number, start_s, 0, device, peer, port, HEADER_BYTES, 0)


def _kept_alive(chance, event, lasts_s):
    """Harmless long connections to the device's own server. Their port tells them from its other calls."""
    edges_s = np.array([event.at_s, event.end_s])
    if event.kind == "held connections":
        lengths_s = event.for_s * chance.uniform(0.7, 1.3, int((lasts_s + 3 * DAY_S) / event.for_s * 2))
        edges_s = np.cumsum([0, *lengths_s]) - chance.uniform(0, lengths_s[0])
    for_s, device, port = np.diff(edges_s) - 1, event.device, 5220 + event.number
    size = (for_s // _KEEP_ALIVE_S + 2) * _KEEP_ALIVE_BYTES
    return _table(chance, event.number, edges_s[:-1], for_s, address(device), _server_of(device), port, size, size)


def _counting_up_to(counts):
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _packets_needed(packet_bytes):
    """A SYN, and then enough to carry the bytes and to keep the connection alive."""
    carrying = pl.max_horizontal(col("sent_bytes") // packet_bytes, col("for_us") // (_KEEP_ALIVE_S * SECOND_US)) + 1
    return 1 + carrying * (col("received_bytes") > 0)


def _rows(connections):
    """Zeek writes a connection's row when it ends."""
    end_us, packets = col("start_us") + col("for_us"), _packets_needed(_WIRE_PACKET_BYTES)
    return connections.with_columns(
        ts_us="start_us",
        last_us=end_us,
        written_us=end_us,
        sent_packets=packets,
        received_packets=pl.min_horizontal(packets, col("received_bytes") // (HEADER_BYTES + 12)),
    )


def _packets(connections):
    """Each packet has either `sent_bytes` or `received_bytes`."""
    counted = connections.with_columns(count=_packets_needed(_LARGEST_PACKET_BYTES))
    counts = counted["count"].to_numpy()
    turns = counted[np.repeat(np.arange(len(counts)), counts)].with_columns(turn=_counting_up_to(counts))
    later_turns, ways = pl.max_horizontal(col("count") - 1, 1), []
    for own, other, delay_us in (("sent_bytes", "received_bytes", 0), ("received_bytes", "sent_bytes", _ANSWER_US)):
        size = pl.when(col("turn") == 0).then(HEADER_BYTES).otherwise((col(own) - HEADER_BYTES) // later_turns)
        ts_us = col("start_us") + col("for_us") * col("turn") // later_turns + delay_us
        ways.append(
            turns.filter(col(own) > 0).with_columns(
                size.alias(own), pl.lit(0, pl.Int64).alias(other), ts_us=ts_us, last_us=ts_us, written_us=ts_us
            )
        )
    return pl.concat(ways)
