"""Which name each device knows each of its peers by."""

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import ArrayLike

from nosgate.basics.arrays import Array
from nosgate.connections.domains import registrable_domain
from nosgate.udfs import naming
from nosgate.udfs.dns import MAX_ESCAPED_BYTES
from nosgate.udfs.fair_cache import ABSENT, DEVICE, VACANT, empty_cache

# At 64 bytes each. A home stays far below all three.
MAX_ADDRESSES, MAX_PEERS, MAX_CONNECTIONS = 8192, 32_768, 16_384
_SPARE_NAMES = 4096  # names that nothing refers to are dropped in batches, since that takes a pass over the book
_NOTHING_SIGHTED = naming.Sightings(*(np.empty(0, np.int64) for _ in naming.Sightings._fields))


class NameBook:
    STATE = ("book", "names")

    def __init__(self) -> None:
        self.book = naming.Book(*map(empty_cache, (MAX_ADDRESSES, MAX_PEERS, MAX_CONNECTIONS)))
        self._first_hellos = np.full(MAX_PEERS, ABSENT)
        self._set_names([])

    @property
    def names(self) -> pa.Table:
        """The book knows a name by its row here."""
        return pa.table({"name": pa.array(self._names, pa.string())})

    @names.setter
    def names(self, saved: pa.Table) -> None:
        self._set_names(saved["name"].to_pylist())
        self._first_hellos = np.full(len(self.book.peers), ABSENT)  # a saved book may have another size

    def named(self, progress: pl.DataFrame, sightings: pl.DataFrame) -> pl.DataFrame:
        """The next whole seconds of `progress` with `peer_name` and `peer_domain`, given those seconds' `names`."""
        order = _time_order(progress["start_us"].to_numpy())
        rows = naming.Rows(*(_whole_numbers(progress[name], order) for name in naming.Rows._fields))
        sighted = self._numbered(sightings)
        queues = naming.Queues(self._first_hellos, *np.zeros((3, len(sighted.ts_us)), np.int64))
        in_time_order, numbers = np.empty((2, len(progress)), np.int64)
        naming.name_rows(self.book, rows, sighted, queues, in_time_order)
        numbers[order] = in_time_order
        named = progress.hstack(self._spelt(numbers))
        if len(self._names) > self._most_names:
            self._drop_unused_names()
        return named

    def forget(self, device_ids: ArrayLike) -> None:
        """Drop what these devices looked up, so that their ids are free for others."""
        for cache in self.book:
            cache[np.isin(cache[:, DEVICE], device_ids), DEVICE] = VACANT

    def _set_names(self, names: list[str]) -> None:
        self._names, self._numbers = names, {name: number for number, name in enumerate(names)}
        self._most_names = len(names) + max(len(names) // 2, _SPARE_NAMES)

    def _number_of(self, name: str | None) -> int:
        # DNS ignores case, and some resolvers vary it on purpose. Only a log can hold a name that is too long.
        name = (name or "").lower().removesuffix(".")[-MAX_ESCAPED_BYTES:]
        if not name:
            return naming.NO_NAME
        if name not in self._numbers:
            self._numbers[name] = len(self._names)
            self._names.append(name)
        return self._numbers[name]

    def _numbered(self, sightings: pl.DataFrame) -> naming.Sightings:
        """Those that name a peer, with numbers for their names."""
        if sightings.is_empty():
            return _NOTHING_SIGHTED
        coded = sightings["name"].to_arrow().dictionary_encode(null_encoding="encode")
        numbers = np.array([self._number_of(name) for name in coded.dictionary.to_pylist()])[coded.indices.to_numpy()]
        is_tls, is_dns = ((sightings["source"] == source).to_numpy() for source in ("tls", "dns"))
        rows = np.flatnonzero((is_tls | is_dns) & (numbers != naming.NO_NAME))
        rows = rows[_time_order(sightings["ts_us"].to_numpy()[rows])]
        ends = {name: _whole_numbers(sightings[name], rows) for name in ("own_hi", "own_lo", "peer_hi", "peer_lo")}
        ts_us = _whole_numbers(sightings["ts_us"], rows)
        return naming.Sightings(ts_us, **ends, name=numbers[rows], is_tls=is_tls[rows].astype(np.int64))

    def _spelt(self, numbers: Array) -> list[pl.Series]:
        coded = pa.array(numbers).dictionary_encode()
        names = [None if number == naming.NO_NAME else self._names[number] for number in coded.dictionary.to_pylist()]
        domains = [name and registrable_domain(name) for name in names]
        return [
            pl.Series(column, pa.array(texts, pa.large_string()).take(coded.indices))
            for column, texts in (("peer_name", names), ("peer_domain", domains))
        ]

    def _drop_unused_names(self) -> None:
        holders = [(cache, cache[:, DEVICE] != VACANT) for cache in (self.book.peers, self.book.connections)]
        used = np.unique(np.concatenate([cache[is_held, naming.NAME] for cache, is_held in holders]))
        for cache, is_held in holders:
            cache[is_held, naming.NAME] = np.searchsorted(used, cache[is_held, naming.NAME])
        self._set_names([self._names[number] for number in used.tolist()])


def _time_order(ts_us: Array) -> Array | slice:
    return slice(None) if np.all(ts_us[1:] >= ts_us[:-1]) else np.argsort(ts_us, kind="stable")


def _whole_numbers(values: pl.Series, rows: Array | slice) -> Array:
    """Always a writable int64 copy, since Numba would compile the kernel again for each other kind of array."""
    return np.array(values.to_numpy()[rows], np.int64)
