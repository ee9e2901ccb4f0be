"""Give rows of `progress` the names of their peers, a second at a time. Names are numbers here.

This is a kernel because what a full book forgets must depend on the order of events alone, and not on chunks.
"""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.fair_cache import ABSENT, DEVICE, FIRST_FREE_COLUMN, USED_US, VACANT, Key, find, put
from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, inline, inner, lean

NO_NAME = -1
NAME, NAMED_US, IS_FROM_TLS = range(FIRST_FREE_COLUMN, FIRST_FREE_COLUMN + 3)
# A ClientHello comes at the start of its connection. One that comes later than this belongs to another.
HANDSHAKE_US = 10_000_000
_SECOND_US = 1_000_000
_TCP = 6
_UNKNOWN_DEVICE = -1


class Book(NamedTuple):
    """Three fair caches."""

    owners: Array  # by address
    peers: Array  # by device and peer; or by address and peer, for as long as the address has no known owner
    connections: Array  # by device and connection


class Rows(NamedTuple):
    """Columns of `progress` as int64, in the order of `start_us`."""

    start_us: Array
    last_us: Array
    connection_id: Array
    device_id: Array
    device_hi: Array
    device_lo: Array
    peer_hi: Array
    peer_lo: Array
    proto: Array
    is_outbound: Array


class Sightings(NamedTuple):
    """Look-ups and ClientHellos as int64, in time order."""

    ts_us: Array
    own_hi: Array
    own_lo: Array
    peer_hi: Array
    peer_lo: Array
    name: Array
    is_tls: Array


class Queues(NamedTuple):
    """The hellos of one second that no connection has taken, as a linked list for each row of `peers`."""

    first: Array  # for each row of `peers`; all `ABSENT` between seconds
    following: Array  # for each sighting
    peer_row: Array  # likewise
    is_taken: Array  # likewise


@inline
def _address_key(own_hi: int, own_lo: int, peer_hi: int, peer_lo: int) -> Key:
    """It starts with a negative number, which no device has."""
    return -1 - np.int64(mix(mix(0, own_hi), own_lo) >> np.uint64(1)), peer_hi, peer_lo  # type: ignore[return-value]


@inline
def _peer_key(rows: Rows, row: int) -> Key:
    return rows.device_id[row], rows.peer_hi[row], rows.peer_lo[row]


@inline
def _connection_key(rows: Rows, row: int) -> Key:
    return rows.device_id[row], np.int64(0), rows.connection_id[row]  # type: ignore[return-value]


@inner
def _owner(book: Book, sightings: Sightings, at: int) -> int:
    place = find(book.owners, (np.int64(0), sightings.own_hi[at], sightings.own_lo[at]))  # type: ignore[arg-type]
    return _UNKNOWN_DEVICE if place == ABSENT else book.owners[place, DEVICE]


@inner
def _note_sighting(book: Book, sightings: Sightings, at: int) -> None:
    device, now_us = _owner(book, sightings, at), sightings.ts_us[at]
    key = (device, sightings.peer_hi[at], sightings.peer_lo[at])
    if device == _UNKNOWN_DEVICE:
        key = _address_key(sightings.own_hi[at], sightings.own_lo[at], key[1], key[2])
    place = put(book.peers, key, device, now_us)
    book.peers[place, NAME], book.peers[place, NAMED_US] = sightings.name[at], now_us


@inner
def _peer_name(peers: Array, rows: Rows, row: int) -> int:
    key, now_us = _peer_key(rows, row), rows.start_us[row]
    place = find(peers, key)
    unowned = find(peers, _address_key(rows.device_hi[row], rows.device_lo[row], key[1], key[2]))
    if unowned != ABSENT:
        name, named_us, peers[unowned, DEVICE] = peers[unowned, NAME], peers[unowned, NAMED_US], VACANT
        if place == ABSENT or peers[place, NAMED_US] < named_us:
            place = put(peers, key, rows.device_id[row], now_us)
            peers[place, NAME], peers[place, NAMED_US] = name, named_us
    if place == ABSENT:
        return NO_NAME
    peers[place, USED_US] = now_us
    return peers[place, NAME]  # type: ignore[no-any-return]


@inner
def _name_connection(connections: Array, rows: Rows, row: int, name: int, is_from_tls: int) -> None:
    place = put(connections, _connection_key(rows, row), rows.device_id[row], rows.start_us[row])
    connections[place, NAME], connections[place, NAMED_US] = name, rows.start_us[row]
    connections[place, IS_FROM_TLS] = is_from_tls


@inner
def _name_of(book: Book, rows: Rows, row: int) -> int:
    """The name that the connection has. If it has none, it takes that of its peer."""
    place = find(book.connections, _connection_key(rows, row))
    if place != ABSENT:
        book.connections[place, USED_US] = rows.start_us[row]
        _peer_name(book.peers, rows, row)  # a peer that is in use must not be forgotten
        return book.connections[place, NAME]  # type: ignore[no-any-return]
    name = _peer_name(book.peers, rows, row)
    if name != NO_NAME:
        _name_connection(book.connections, rows, row, name, np.int64(0))  # type: ignore[arg-type]
    return name


@inner
def _awaits_hello(connections: Array, rows: Rows, row: int) -> bool:
    if rows.proto[row] != _TCP or not rows.is_outbound[row]:
        return False
    place = find(connections, _connection_key(rows, row))
    return place == ABSENT or (
        not connections[place, IS_FROM_TLS] and rows.start_us[row] - connections[place, NAMED_US] <= HANDSHAKE_US
    )


@inner
def _hand_out_hellos(
    book: Book,
    rows: Rows,
    in_second: tuple[int, int],
    sightings: Sightings,
    sighted: tuple[int, int],
    queues: Queues,
    names: Array,
) -> None:
    """Give each TLS ClientHello to the first new connection between its two ends, since it names no connection.

    Rows whose time span includes the hello are tried first. In a flow log there may be none, since its times within a
    connection are guesses.
    """
    for must_span in (True, False):
        waiting = 0
        for at in range(sighted[1] - 1, sighted[0] - 1, -1):
            queues.peer_row[at] = ABSENT
            if sightings.is_tls[at] and not queues.is_taken[at]:
                peer = find(book.peers, (_owner(book, sightings, at), sightings.peer_hi[at], sightings.peer_lo[at]))
                if peer != ABSENT:
                    queues.peer_row[at], queues.following[at], queues.first[peer] = peer, queues.first[peer], at
                    waiting += 1
        if not waiting:
            return
        for row in range(in_second[0], in_second[1]):
            peer = find(book.peers, _peer_key(rows, row))
            if peer == ABSENT or queues.first[peer] == ABSENT or not _awaits_hello(book.connections, rows, row):
                continue
            hello = queues.first[peer]
            while must_span and hello != ABSENT and sightings.ts_us[hello] < rows.start_us[row]:
                hello = queues.first[peer] = queues.following[hello]
            if hello != ABSENT and (not must_span or sightings.ts_us[hello] <= rows.last_us[row]):
                names[row], queues.is_taken[hello] = sightings.name[hello], True
                queues.first[peer] = queues.following[hello]
                _name_connection(book.connections, rows, row, names[row], sightings.is_tls[hello])
        for at in range(sighted[0], sighted[1]):
            if queues.peer_row[at] != ABSENT:
                queues.first[queues.peer_row[at]] = ABSENT


@lean
def name_rows(book: Book, rows: Rows, sightings: Sightings, queues: Queues, names: Array) -> None:
    """Write each row's name to `names`, and bring the book up to date."""
    end = noted = 0
    while end < len(names):
        second_us = rows.start_us[end] // _SECOND_US * _SECOND_US
        while noted < len(sightings.ts_us) and sightings.ts_us[noted] < second_us:
            _note_sighting(book, sightings, noted)
            noted += 1
        start, first_noted = end, noted
        while end < len(names) and rows.start_us[end] < second_us + _SECOND_US:
            address = (np.int64(0), rows.device_hi[end], rows.device_lo[end])
            put(book.owners, address, rows.device_id[end], rows.start_us[end])  # type: ignore[arg-type]
            end += 1

        for row in range(start, end):
            while noted < len(sightings.ts_us) and sightings.ts_us[noted] <= rows.start_us[row]:
                _note_sighting(book, sightings, noted)
                noted += 1
            names[row] = _name_of(book, rows, row)
        while noted < len(sightings.ts_us) and sightings.ts_us[noted] < second_us + _SECOND_US:
            _note_sighting(book, sightings, noted)
            noted += 1

        if noted > first_noted:
            _hand_out_hellos(book, rows, (start, end), sightings, (first_noted, noted), queues, names)
            for row in range(start, end):
                if names[row] == NO_NAME:  # a name from later in its second is better than none
                    names[row] = _name_of(book, rows, row)
    for at in range(noted, len(sightings.ts_us)):
        _note_sighting(book, sightings, at)
