"""The latest rows behind each signal of each device, from which an alert says who was involved.

Rows of strangers are kept apart from those of known peers, so that a chatty server cannot push out a rare call.
"""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US
from nosgate.udfs.recall import mark_latest

SAMPLE_ROWS = 32
# A signal beside those of the rules: on how many hosts a port was tried within a second, without an answer by its end.
TRIES = "hosts tried on a port"
_ABOUT_SCHEMA = (
    dict.fromkeys(("start_us", "last_us", "device_hi", "device_lo", "peer_hi", "peer_lo"), pl.Int64)
    | dict.fromkeys(("device_id", "proto", "port"), pl.Int32)
    | dict.fromkeys(("peer_name", "peer_domain", "dns_domain"), pl.String)
)
# Rows are thinned out only when this many rows or chunks have come, since a stream brings a small chunk every second.
_MOST_NEW_ROWS, _MOST_CHUNKS = 8000, 200


def _tries(rows: pl.DataFrame) -> Array:
    """Only the last row of each port and second has an amount, so that a fast scan's samples reach back for seconds."""
    amounts = np.zeros(len(rows), np.int64)
    is_try = rows["is_opening"] & rows["is_outbound"] & ~(rows["is_answered"] | rows["is_to_group"])
    if is_try.any():  # in most seconds of a stream, there is none
        tries = rows["device_id", "proto", "port", "start_us", "peer_lo"].with_row_index("place").filter(is_try)
        groups = tries.group_by("device_id", "proto", "port", pl.col("start_us") // SECOND_US)
        places, hosts = groups.agg(pl.max("place"), pl.n_unique("peer_lo"))["place", "peer_lo"].to_numpy().T
        amounts[places] = hosts
    return amounts


class Samples:
    STATE = ("rows",)

    def __init__(self, signals: list[str]) -> None:
        self._signals, self._new_chunks, self._new_rows = [*signals, TRIES], 0, 0
        self._keep(pl.DataFrame(schema=_ABOUT_SCHEMA), np.empty(0, bool), np.empty((len(signals) + 1, 0), np.int64))

    @property
    def rows(self) -> pa.Table:
        self._thin_out()
        about, is_stranger, amounts = self._joined()
        signals = (pl.Series(f"signal {name}", values) for name, values in zip(self._signals, amounts, strict=True))
        return about.with_columns(*signals, is_stranger=is_stranger).to_arrow()

    @rows.setter
    def rows(self, table: pa.Table) -> None:
        saved = pl.DataFrame(table)
        amounts = [saved.get_column(f"signal {name}", default=np.zeros(len(saved))) for name in self._signals]
        self._keep(saved.select(list(_ABOUT_SCHEMA)), saved["is_stranger"].to_numpy(), np.array(amounts, np.int64))

    def add(self, rows: pl.DataFrame, is_stranger: Array, amounts: Array) -> None:
        """`amounts` is by signal and row."""
        if self._new_chunks > _MOST_CHUNKS or self._new_rows > _MOST_NEW_ROWS:
            self._thin_out()
        self._parts.append((rows[list(_ABOUT_SCHEMA)], is_stranger, np.vstack([amounts, _tries(rows)])))
        self._new_chunks, self._new_rows = self._new_chunks + 1, self._new_rows + len(rows)
        self._places.clear()

    def last_us(self, device_id: int, signal: str, end_us: int) -> int:
        """Of the device's last row before that time that adds to the signal."""
        places, starts_us = self._places_of(device_id, signal)
        return int(self._joined()[0]["last_us"][int(places[np.searchsorted(starts_us, end_us) - 1])])

    def behind(self, device_id: int, signal: str, start_us: int, end_us: int, **also: str) -> pl.DataFrame:
        """The device's last rows in that time that add to the signal, of strangers and of known peers.

        Each has its `amount`, and a column for each of the signals `also`.
        """
        about, is_stranger, amounts = self._joined()
        places, starts_us = self._places_of(device_id, signal)
        places = places[slice(*np.searchsorted(starts_us, [start_us, end_us]))]
        chosen = np.sort(np.concatenate([places[is_stranger[places] == kind][-SAMPLE_ROWS:] for kind in (True, False)]))
        columns = {
            name: amounts[self._signals.index(each), chosen] for name, each in ({"amount": signal} | also).items()
        }
        return about[chosen].hstack(
            [pl.Series(*each) for each in (columns | {"is_stranger": is_stranger[chosen]}).items()]
        )

    def forget(self, device_ids: Array) -> None:
        self._thin_out(device_ids)

    def _keep(self, about: pl.DataFrame, is_stranger: Array, amounts: Array) -> None:
        self._parts, self._new_chunks, self._new_rows = [(about, is_stranger, amounts)], 0, 0
        self._places: dict[tuple[int, str], tuple[Array, Array]] = {}

    def _joined(self) -> tuple[pl.DataFrame, Array, Array]:
        if len(self._parts) > 1:
            about, is_stranger, amounts = zip(*self._parts, strict=True)
            self._parts = [
                (pl.concat(about, rechunk=True), np.concatenate(is_stranger), np.concatenate(amounts, axis=1))
            ]
        return self._parts[0]

    def _places_of(self, device_id: int, signal: str) -> tuple[Array, Array]:
        """The device's rows that add to the signal, and their times."""
        if (device_id, signal) not in self._places:
            about, _, amounts = self._joined()
            is_own = about["device_id"].to_numpy() == device_id
            places = np.flatnonzero(is_own & (amounts[self._signals.index(signal)] != 0))
            self._places[device_id, signal] = places, about["start_us"].to_numpy()[places]
        return self._places[device_id, signal]

    def _thin_out(self, forgotten: Array | None = None) -> None:
        """Part by part from the newest, so that only what is kept has to be joined."""
        device_ids = [about["device_id"].to_numpy().astype(np.int64) for about, _, _ in self._parts]
        room = np.full((2 * max(each.max(initial=0) for each in device_ids) + 2, len(self._signals)), SAMPLE_ROWS)
        if forgotten is not None:
            room[np.isin(np.arange(len(room)) // 2, forgotten)] = 0
        for place, (about, is_stranger, amounts) in reversed(list(enumerate(self._parts))):
            mark_latest(2 * device_ids[place] + is_stranger, amounts, room, is_kept := np.zeros(len(about), bool))
            kept = np.flatnonzero(is_kept)
            self._parts[place] = about[kept], is_stranger[kept], amounts.take(kept, axis=1)
        self._keep(*self._joined())
