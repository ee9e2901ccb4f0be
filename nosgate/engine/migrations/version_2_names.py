"""The names of peers in a state of release 0.2.0. It kept three arrays, in which a name is its row in a table."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, table_bytes, table_in
from nosgate.store.files import Document
from nosgate.udfs.hashing import mix

_KEY, _DEVICE, _USED_US, _NAME, _NAMED_US, _IS_FROM_TLS = 0, 3, 4, 5, 6, 7
_ADDRESS, _CONNECTION_ID = slice(1, 3), 2
_VACANT, _NO_OWNER, _FOR_GOOD_US = -2, -1, -(2**62)


def with_names(old: Document) -> Document:
    if "watcher.names.names" not in old:  # release 0.1.0 kept none
        return old
    texts = table_in(old["watcher.names.names"])["name"]
    owners, peers, connections = (
        _held(old[f"watcher.names.book.{part}"]) for part in ("owners", "peers", "connections")
    )
    # A look-up by an address without an owner lay under a hash of it, which tells the address only if that is known.
    by_hash = dict(zip(_hashes(owners), _addresses(owners), strict=True))
    peers = peers[(peers[:, _DEVICE] != _NO_OWNER) | np.isin(peers[:, _KEY], list(by_hash))]
    tables = {
        "owners": {"address": _addresses(owners), "device_id": owners[:, _DEVICE]},
        "peers": {
            "device_id": peers[:, _DEVICE],
            "address": [by_hash.get(key) for key in peers[:, _KEY].tolist()],
            "peer": _addresses(peers),
            "name": texts.take(peers[:, _NAME]),
            "since_us": peers[:, _NAMED_US],
        },
        "connections": {
            "device_id": connections[:, _DEVICE],
            "connection_id": connections[:, _CONNECTION_ID],
            "name": texts.take(connections[:, _NAME]),
            "since_us": np.where(connections[:, _IS_FROM_TLS], _FOR_GOOD_US, connections[:, _NAMED_US]),
        },
    }
    return old | {f"watcher.names.{part}": table_bytes(pa.table(columns)) for part, columns in tables.items()}


def _held(rows: Array) -> Array:
    """What was used last comes last."""
    held = rows[rows[:, _DEVICE] != _VACANT]
    return np.asarray(held[np.argsort(held[:, _USED_US], kind="stable")])


def _addresses(rows: Array) -> list[bytes]:
    return [halves.tobytes() for halves in rows[:, _ADDRESS].astype("<i8")]


def _hashes(rows: Array) -> list[int]:
    return [-1 - (int(mix(np.uint64(mix(0, hi)), lo)) >> 1) for hi, lo in rows[:, _ADDRESS].tolist()]
