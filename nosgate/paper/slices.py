"""Cut flow records into evenly spaced slices, which stand in for packets in the features and the queues.

A log has no packet times, so this is an estimate. The engine cuts records in the same way, but only into seconds.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column, with_columns
from nosgate.basics.clock import NEVER, SLICE_US, WINDOW_US
from nosgate.engine.connections.spreading import MAX_SPAN_US, PIECE_US, most_pieces, piece_shares, pieces_by_time

_MOST_SLICES = 2**18  # for one record, so that a single long download does not use up the budget


def _spans_us(records: pa.Table) -> Array:
    return np.asarray(np.minimum(column(records, "end_us") - column(records, "ts_us"), MAX_SPAN_US))


def _slices_wanted(records: pa.Table) -> Array:
    return np.clip(column(records, "packet_count"), 1, _spans_us(records) // SLICE_US + 1)


def most_slices(chunks: Iterable[pa.Table]) -> int:
    """How many slices one record may get."""
    return min(most_pieces(map(_slices_wanted, chunks)), _MOST_SLICES)


def sliced(chunks: Iterable[pa.Table], limit: int) -> Iterator[pa.Table]:
    """The slices of records that come in time order, in time order too. Their packets and bytes add up to each record's."""
    running, from_us = None, -NEVER * WINDOW_US
    for chunk in filter(len, chunks):
        running = chunk if running is None else pa.concat_tables([running, chunk])
        # No later record starts before this one, so the slices up to there are all known.
        known_us = int(column(chunk, "ts_us")[-1])
        yield from _slices_between(running, limit, from_us, known_us)
        running, from_us = running.filter(column(running, "ts_us") + _spans_us(running) >= known_us), known_us
    if running is not None:
        yield from _slices_between(running, limit, from_us, NEVER * WINDOW_US)


def _slices_between(records: pa.Table, limit: int, from_us: int, until_us: int) -> Iterator[pa.Table]:
    cuts = pl.DataFrame(
        {
            "start_us": column(records, "ts_us"),
            "span_us": _spans_us(records),
            "pieces": np.minimum(_slices_wanted(records), limit),
            "packets": column(records, "packet_count"),
            "bytes": column(records, "size"),
        }
    ).with_columns(end_us=pl.col("start_us") + pl.col("span_us"), record=pl.row_index())
    shares = piece_shares()
    size = pl.when(pieces=1).then("bytes").otherwise(shares["bytes"])  # also of a record that counts no packet
    for pieces in pieces_by_time(cuts, from_us, until_us, step_us=1):
        slices = pieces.select("record", "end_us", ts_us=PIECE_US, packet_count=shares["packets"], size=size)
        columns = slices.sort("ts_us", maintain_order=True).to_arrow()
        own = {name: columns[name] for name in ("ts_us", "end_us", "packet_count", "size")}
        yield with_columns(records.take(columns["record"]), **own)
