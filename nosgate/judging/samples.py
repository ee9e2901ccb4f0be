"""The latest rows behind each signal of each device, from which an alert says who was involved."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.udfs.recall import mark_latest

SAMPLE_ROWS = 32
_ABOUT = dict.fromkeys(("start_us", "device_hi", "device_lo", "peer_hi", "peer_lo"), pl.Int64)
_ABOUT_SCHEMA = (
    _ABOUT
    | dict.fromkeys(("device_id", "proto", "port"), pl.Int32)
    | dict.fromkeys(("peer_name", "dns_domain"), pl.String)
)
# Rows are thinned out only when this many rows or chunks have come, since a stream brings a small chunk every second.
_MOST_NEW_ROWS, _MOST_CHUNKS = 8000, 200


class Samples:
    STATE = ("rows",)

    def __init__(self, signals: list[str]) -> None:
        self._signals = [f"signal {name}" for name in signals]
        self._about, self._amounts = [pl.DataFrame(schema=_ABOUT_SCHEMA)], [np.empty((len(signals), 0), np.int64)]

    @property
    def rows(self) -> pa.Table:
        self._thin_out()
        return self._about[0].with_columns(map(pl.Series, self._signals, self._amounts[0])).to_arrow()

    @rows.setter
    def rows(self, table: pa.Table) -> None:
        saved = pl.DataFrame(table)
        self._about = [saved.select(list(_ABOUT_SCHEMA))]
        amounts = [saved[name].to_numpy() if name in saved.columns else np.zeros(len(saved)) for name in self._signals]
        self._amounts = [np.array(amounts, np.int64)]

    def add(self, rows: pl.DataFrame, signals: Array) -> None:
        if len(self._about) > _MOST_CHUNKS or sum(map(len, self._about[1:])) > _MOST_NEW_ROWS:
            self._thin_out()
        self._about.append(rows[list(_ABOUT_SCHEMA)])
        self._amounts.append(signals)

    def behind(self, device_id: int, signal: int, start_us: int, end_us: int) -> pl.DataFrame:
        """The device's last rows in that time that add to the signal, with their `amount`."""
        amounts = pl.Series("amount", np.concatenate([part[signal] for part in self._amounts]))
        is_in_time = pl.col("start_us").is_between(start_us, end_us, closed="left")
        rows = pl.concat(self._about).with_columns(amounts)
        return rows.filter(is_in_time, pl.col("amount") != 0, device_id=device_id).tail(SAMPLE_ROWS)

    def forget(self, device_ids: Array) -> None:
        self._thin_out(device_ids)

    def _thin_out(self, forgotten: Array | None = None) -> None:
        about = pl.concat(self._about)
        device_ids, is_kept = about["device_id"].to_numpy().astype(np.int64), np.zeros(len(about), bool)
        amounts = np.concatenate(self._amounts, axis=1)
        room = np.full((device_ids.max(initial=0) + 1, len(amounts)), SAMPLE_ROWS)
        mark_latest(device_ids, amounts, room, is_kept)
        if forgotten is not None:
            is_kept &= ~np.isin(device_ids, forgotten)
        self._about, self._amounts = [about.filter(is_kept).rechunk()], [np.ascontiguousarray(amounts[:, is_kept])]
