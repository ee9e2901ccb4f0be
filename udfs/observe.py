"""Turn packets into each device's counts: what it starts, whom it calls, and whether anyone answers.

Only what a device does as a client counts, so being scanned or served from is never held against it. TCP flags are
not used, since logs and tables have none.
"""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs import habits
from nosgate.udfs import ledger as at
from nosgate.udfs.decode import TCP, UDP
from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, inline, lean
from nosgate.udfs.judge import Policy, advance
from nosgate.udfs.ledger import EPOCH_S, Ledger, add
from nosgate.udfs.owners import DOWN

# One open-addressing table remembers connections, targets, hosts, names and domains. An entry that has expired is
# as good as absent, so it does not matter when it is swept out.
KEY, EXPIRES, A, B = range(4)
IS_CONNECTION = 2  # a bit of the key
_TARGET, _HEARD, _NAME, _DOMAIN = range(1, 5)
_CONNECTION_S, _TARGET_S, _REACHED_TARGET_S, _NAME_S = 900, 1800, 6 * 3600, 1800
# A connection's A: these flags, its first packet's size from bit 8, and its client's device from bit 32.
_CLIENT_IS_FIRST, _IS_ANSWERED, _IS_STRANGE, _IS_TO_FRIEND = 1, 2, 4, 8
# Its B: packets since the last answer, and from bit 24 the bytes not yet noted with its contact.
_STREAK, _DEAF_AFTER = (1 << 24) - 1, 500
_ICMP, _ICMP6 = 1, 58
_LOGIN_PORTS = (21, 22, 23, 2222, 2323, 3389, 5900)
_LONG_QUERY_BYTES = 150
_CROWD_NAMES = 15
Ends = tuple[Any, Any, Any, Any, Any]  # the words of a sample


class Flows(NamedTuple):
    src_hi: Array
    src_lo: Array
    dst_hi: Array
    dst_lo: Array
    src_port: Array
    dst_port: Array
    proto: Array
    device_id: Array
    clique_id: Array
    # A hash that both directions share, with the direction as its lowest bit; 0 for a flow to pass over.
    connection: Array


class Packets(NamedTuple):
    ts_us: Array
    flow: Array  # index into Flows
    size: Array
    packet_count: Array  # empty unless the rows are slices of flow records
    query_rows: Array
    name_edge: Array
    names: Array  # lower case


@lean
def connection_keys(flows: Flows, is_passed_over: Array) -> None:
    for flow in range(len(flows.connection)):
        hi, lo = flows.dst_hi[flow], flows.dst_lo[flow]
        is_ipv4_group = hi == 0 and ((lo >> 28) & 15 >= 14 or (flows.clique_id[flow] == 2 and lo & 255 == 255))
        if is_passed_over[flow] or flows.device_id[flow] == 0 or is_ipv4_group or (hi >> 56) & 255 == 255:
            flows.connection[flow] = 0
            continue
        sender = mix(mix(flows.src_hi[flow], flows.src_port[flow] << 20), flows.src_lo[flow])
        receiver = mix(mix(hi, flows.dst_port[flow] << 20), lo)
        flows.connection[flow] = (
            np.int64(mix(sender + receiver, flows.proto[flow])) & ~1 | IS_CONNECTION | (sender < receiver)
        )


@inline
def _find(table: Array, key: int) -> int:
    row = (key >> 2) & (len(table) - 1)
    while table[row, KEY] != 0 and table[row, KEY] != key:
        row = (row + 1) & (len(table) - 1)
    return row


@lean
def _entry(table: Array, clock: Array, key: int, now: int) -> int:
    """The key's row, zeroed if it is new or has expired."""
    row = _find(table, key)
    clock[at.ENTRIES] += table[row, KEY] == 0
    if table[row, EXPIRES] <= now:
        table[row, KEY], table[row, EXPIRES], table[row, A], table[row, B] = key, 0, 0, 0
    return row


@lean
def _key(kind: int, a: int, b: Any, c: int, d: int) -> Any:
    return np.int64(mix(mix(mix(mix(kind, a), b), c), d)) & ~IS_CONNECTION | 1


@lean
def reinsert(entries: Array, table: Array) -> None:
    for entry in entries:
        row = _find(table, entry[KEY])
        for word in range(4):
            table[row, word] = entry[word]


@lean
def _note_name(ledger: Ledger, table: Array, device: int, name: Array, now: int) -> bool:
    """Whether the name is new. Many new ones under one domain within a minute also count as a crowd."""
    digest, domain_digest, domain_start, dots, last_dot = np.uint64(0), np.uint64(0), 0, 0, len(name)
    for place in range(len(name) - 1, -1, -1):
        if name[place] == 46 and domain_start == 0:
            dots += 1
            is_public_suffix = dots == 2 and len(name) - last_dot == 3 and last_dot - place <= 4  # as in co.uk
            if dots >= 2 and not is_public_suffix:
                domain_start, domain_digest = place + 1, digest
            last_dot = place
        digest = mix(digest, name[place])
    is_reverse = len(name) > 5 and name[-5] == 46 and name[-4] == 97 and name[-3] == 114 and name[-2] == 112
    row = _entry(table, ledger.clock, _key(_NAME, device, np.int64(digest), 0, 0), now)
    is_new, table[row, EXPIRES] = table[row, EXPIRES] == 0 and not is_reverse, now + _NAME_S
    if is_new and domain_start:
        row = _entry(table, ledger.clock, _key(_DOMAIN, device, np.int64(domain_digest), 0, 0), now)
        table[row, EXPIRES], table[row, A] = now + 60, table[row, A] + 1
        if table[row, A] >= _CROWD_NAMES:
            add(ledger.counts, device, at.SAME_DOMAIN, now, _CROWD_NAMES if table[row, A] == _CROWD_NAMES else 1)
            for place in range(64):
                ledger.domains[device, place] = name[domain_start + place] if domain_start + place < len(name) else 0
    return bool(is_new)


@lean
def _sample(samples: Array, taken: Array, device: int, counter: int, ends: Ends) -> None:
    place = taken[device, counter] % at.SAMPLES
    for word in range(5):
        samples[device, counter, place, word] = ends[word]
    taken[device, counter] += 1


@lean
def _call(ledger: Ledger, device: int, ends: Ends, now: int, flags: int, size: int) -> None:
    keys, contacts = ledger.contact_keys[device], ledger.contacts[device]
    if ledger.devices[device, at.LEARNT_S] == 0 and ledger.devices[device, at.HELD_UNTIL] == 0:
        flags |= habits.IS_KNOWN
    habits.note_call(keys, contacts, 0, 0, ends[at.SERVICE], now, flags, size)
    habits.note_call(keys, contacts, ends[at.PEER_HI], ends[at.PEER_LO], ends[at.SERVICE], now, flags, size)


@lean
def _open(ledger: Ledger, table: Array, flows: Flows, flow: int, size: int, now: int) -> int:
    """Decide who is the client of a new connection, count the attempt, and return the connection's A."""
    device, proto, clock = flows.device_id[flow], flows.proto[flow], ledger.clock
    src_hi, src_lo, dst_hi, dst_lo = flows.src_hi[flow], flows.src_lo[flow], flows.dst_hi[flow], flows.dst_lo[flow]
    src_port, dst_port, side = flows.src_port[flow], flows.dst_port[flow], flows.connection[flow] & 1
    keys, contacts = ledger.contact_keys[device], ledger.contacts[device]
    heard = _entry(table, clock, _key(_HEARD, src_hi, src_lo, dst_hi, dst_lo), now)
    table[heard, EXPIRES], table[heard, A] = now + _CONNECTION_S, now
    # A connection may be met in its middle, with the server speaking first.
    is_from_server = 0 < src_port < 1024 <= dst_port
    if flows.clique_id[flow] == DOWN:
        if is_from_server or habits.is_known(keys, contacts, src_hi, src_lo, proto << 16 | src_port):
            return int((1 - side) | _IS_ANSWERED | np.int64(device) << 32)
        return int(side)
    heard = _find(table, _key(_HEARD, dst_hi, dst_lo, src_hi, src_lo))
    is_icmp = proto in (_ICMP, _ICMP6)
    if (is_icmp and now - table[heard, A] <= 60) or (
        is_from_server and (table[heard, EXPIRES] > now or not ledger.devices[device, at.IS_TWO_WAY])
    ):
        return int(1 - side)

    service = proto << 16 | dst_port
    ends = src_hi, src_lo, dst_hi, dst_lo, np.int64(service)
    flags = side | min(size, 0xFFFFFF) << 8 | np.int64(device) << 32
    flags |= 0 if habits.is_known(keys, contacts, 0, 0, service) else _IS_STRANGE
    if ledger.devices[device, at.ADDRESS_LO] == 0:
        ledger.devices[device, at.ADDRESS_HI], ledger.devices[device, at.ADDRESS_LO] = src_hi, src_lo
    if proto == TCP and dst_port in _LOGIN_PORTS:
        add(ledger.counts, device, at.LOGINS, now, 1)
        _sample(ledger.samples, ledger.samples_taken, device, at.LOGINS, ends)
    target = _entry(table, clock, _key(_TARGET, device, dst_hi, dst_lo, service), now)
    if table[target, EXPIRES] == 0 and not (
        ledger.devices[device, at.LEARNT_S] and habits.is_known(keys, contacts, dst_hi, dst_lo, service)
    ):
        table[target, A] = now
        add(ledger.counts, device, at.FAILED, now, 1)  # until it answers
        _sample(ledger.samples, ledger.samples_taken, device, at.FAILED, ends)
    table[target, EXPIRES] = max(table[target, EXPIRES], now + _TARGET_S)
    return int(flags)


@lean
def _answered(ledger: Ledger, table: Array, device: int, ends: Ends, now: int) -> None:
    own_hi, own_lo, peer_hi, peer_lo, service = ends
    heard = _entry(table, ledger.clock, _key(_HEARD, peer_hi, peer_lo, own_hi, own_lo), now)
    table[heard, EXPIRES], table[heard, B] = now + _REACHED_TARGET_S, 1
    if service & 0xFFFF != 53:
        add(ledger.counts, device, at.CONNECTIONS, now, 1)
        _sample(ledger.samples, ledger.samples_taken, device, at.CONNECTIONS, ends)
    target = _entry(table, ledger.clock, _key(_TARGET, device, peer_hi, peer_lo, service), now)
    if table[target, A]:
        at.take_back(ledger.counts, device, at.FAILED, table[target, A], now)
        add(ledger.counts, device, at.REACHED, now, 1)
        add(ledger.counts, device, at.WEB_HOSTS, now, service & 0xFFFF in (80, 443))
        # Its sample no longer stands for a failure.
        latest = (ledger.samples_taken[device, at.FAILED] - 1) % at.SAMPLES
        if ledger.samples[device, at.FAILED, latest, at.PEER_LO] == peer_lo:
            ledger.samples_taken[device, at.FAILED] = max(0, ledger.samples_taken[device, at.FAILED] - 1)
    table[target, EXPIRES], table[target, A] = now + _REACHED_TARGET_S, 0
    _call(ledger, device, ends, now, habits.IS_ANSWERED, 0)


@lean
def observe(ledger: Ledger, table: Array, policy: Policy, hits: Array, flows: Flows, packets: Packets, row: int) -> int:
    """Count packets from `row` on. Returns the row that it stopped at, which is early if `table` or `hits` is full."""
    devices, counts, samples, taken, clock = (
        ledger.devices,
        ledger.counts,
        ledger.samples,
        ledger.samples_taken,
        ledger.clock,
    )
    src_hi, src_lo, dst_hi, dst_lo, src_port, dst_port, protos, _, _, connections = flows
    ts_us, flow_of, sizes, slice_counts, query_rows, name_edge, names = packets
    query = np.searchsorted(query_rows, row)
    while row < len(ts_us) and clock[at.ENTRIES] < 0.7 * len(table):
        now, flow, size = ts_us[row] // 1_000_000 + EPOCH_S, flow_of[row], sizes[row]
        if now > clock[at.NOW]:
            if clock[at.HITS] + 5 * len(devices) > len(hits):
                break
            advance(ledger, policy, hits, now)
        has_name = query < len(query_rows) and query_rows[query] == row
        query += has_name
        count = max(1, slice_counts[row]) if len(slice_counts) else 1
        row += 1
        if connections[flow] == 0:
            continue
        mean_size = size // count if count > 1 else size
        entry = _find(table, connections[flow] | 1)
        last = table[entry, EXPIRES] - _CONNECTION_S
        if table[entry, EXPIRES] <= now:
            entry = _entry(table, clock, connections[flow] | 1, now)
            owner = flows.device_id[flow]
            if devices[owner, at.LAST_SEEN] != now:
                at.open_second(devices, counts, ledger.dirty, clock, owner, now)
            table[entry, A], last = _open(ledger, table, flows, flow, mean_size, now), 0
        table[entry, EXPIRES] = now + _CONNECTION_S
        flags, proto = table[entry, A], protos[flow]
        device = flags >> 32
        if device == 0:  # the client is no local device
            continue
        is_new_second = devices[device, at.LAST_SEEN] != now
        if is_new_second:
            at.open_second(devices, counts, ledger.dirty, clock, device, now)
        table[entry, B] += min(size, 1 << 30) << 24
        if (flags ^ connections[flow]) & _CLIENT_IS_FIRST:
            ends = dst_hi[flow], dst_lo[flow], src_hi[flow], src_lo[flow], np.int64(proto << 16 | src_port[flow])
            add(counts, device, at.RECEIVED, now, size)
            devices[device, at.IS_TWO_WAY] = 1
            # A bare TCP header is a reset, which refuses the call.
            is_answer = proto != TCP or mean_size > (40 if src_hi[flow] == 0 else 60)
            if proto != _ICMP and proto != _ICMP6 and (is_answer or flags & _IS_ANSWERED):
                table[entry, B] &= ~_STREAK
        else:
            port = dst_port[flow]
            ends = src_hi[flow], src_lo[flow], dst_hi[flow], dst_lo[flow], np.int64(proto << 16 | port)
            is_answer = False
            if not devices[device, at.IS_TWO_WAY] and not flags & _IS_ANSWERED:
                # With one direction captured, a TCP client that goes past its first kind of packet, or a QUIC
                # client, must be getting answers.
                has_payload = mean_size > 100 if len(slice_counts) else mean_size != (flags >> 8) & 0xFFFFFF
                is_answer = has_payload if proto == TCP else port == 443 and mean_size != (flags >> 8) & 0xFFFFFF
            streak = table[entry, B] & _STREAK
            if streak < _DEAF_AFTER and (devices[device, at.IS_TWO_WAY] or not flags & _IS_ANSWERED):
                table[entry, B] += 1
            if not (flags & _IS_ANSWERED or is_answer) or streak >= _DEAF_AFTER:
                if last != now and not flags & _IS_TO_FRIEND:
                    heard = _find(table, _key(_HEARD, dst_hi[flow], dst_lo[flow], src_hi[flow], src_lo[flow]))
                    if table[heard, EXPIRES] > now and table[heard, B]:
                        table[entry, A] = flags = flags | _IS_TO_FRIEND
                # A camera's stream may go unanswered too, but its sizes vary or its server talks back elsewhere.
                is_varied = proto == UDP and not len(slice_counts) and size != (flags >> 8) & 0xFFFFFF
                may_be_stream = proto == UDP and (is_varied or flags & (_IS_TO_FRIEND | _IS_ANSWERED) != 0)
                counter = at.MUTE_STREAM if may_be_stream else at.MUTE
                # A record's first slice comes before that of its answer, however many packets it stands for.
                add(counts, device, counter, now, count if last else 1)
                _sample(samples, taken, device, counter, ends)
            if port == 53 and proto == UDP:
                for counter in (at.QUERIES, at.LONG_QUERIES, at.NAMES):
                    if counter == at.LONG_QUERIES and mean_size < _LONG_QUERY_BYTES + 20 * (src_hi[flow] != 0):
                        continue
                    if counter == at.NAMES and not (
                        has_name
                        and _note_name(ledger, table, device, names[name_edge[query - 1] : name_edge[query]], now)
                    ):
                        continue
                    add(counts, device, counter, now, count)
                    _sample(samples, taken, device, counter, ends)
            else:
                add(counts, device, at.SENT, now, size)
                if flags & _IS_STRANGE:
                    add(counts, device, at.STRANGE_BYTES, now, size)
                # One sample for each 4 kB or so, so that they stand for the bytes.
                if (table[entry, B] >> 36) != ((table[entry, B] >> 24) - size) >> 12 or last // 60 != now // 60:
                    _sample(samples, taken, device, at.SENT, ends)
                    if flags & _IS_STRANGE:
                        _sample(samples, taken, device, at.STRANGE_BYTES, ends)
        if is_answer and not flags & _IS_ANSWERED:
            table[entry, A] = flags = flags | _IS_ANSWERED
            _answered(ledger, table, device, ends, now)
        if last // 60 != now // 60:
            _call(ledger, device, ends, now, habits.IS_ANSWERED if flags & _IS_ANSWERED else 0, table[entry, B] >> 24)
            table[entry, B] &= _STREAK
    return row
