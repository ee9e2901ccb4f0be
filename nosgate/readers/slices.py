"""Spread flow records evenly over their spans. A log has no packet times, so this is an estimate."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column, with_columns
from nosgate.basics.clock import SLICE_US
from nosgate.connections.spreading import MAX_SPAN_US

# Past this many slices beyond one for each record, the longest records get coarser ones.
_SLICE_BUDGET = 10_000_000
_CHUNK_SLICES = 500_000


def _spans_us(records: pa.Table) -> Array:
    return np.asarray(np.minimum(column(records, "end_us") - column(records, "ts_us"), MAX_SPAN_US))


def _slices_wanted(records: pa.Table) -> Array:
    return np.clip(column(records, "packet_count"), 1, _spans_us(records) // SLICE_US + 1)


def most_slices(chunks: Iterable[pa.Table]) -> int:
    """How many slices one record may get."""
    limits = 2 ** np.arange(19)
    totals = np.zeros(len(limits), np.int64)
    for wanted in map(_slices_wanted, chunks):
        totals += [(np.minimum(wanted, limit) - 1).sum() for limit in limits]
    return int(limits[totals <= _SLICE_BUDGET][-1])


def sliced(chunks: Iterable[pa.Table], limit: int) -> Iterator[pa.Table]:
    """Each record's slices. Their packets and bytes add up to its own."""
    for chunk in chunks:
        counts, span_us = np.minimum(_slices_wanted(chunk), limit), _spans_us(chunk)
        part_of = np.cumsum(counts) // _CHUNK_SLICES
        for part in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(part_of)) + 1):
            record = np.repeat(part, counts[part])
            count, start_us = counts[record], column(chunk, "ts_us")[record]
            place = np.arange(len(record)) - np.repeat(np.cumsum(counts[part]) - counts[part], counts[part])
            packets, size = column(chunk, "packet_count")[record], column(chunk, "size")[record]
            share = packets // count + (place < packets % count)
            before = packets // count * place + np.minimum(place, packets % count)
            sent_before, sent_after = (
                np.rint(size * (done / np.maximum(packets, 1))).astype(np.int64) for done in (before, before + share)
            )
            yield with_columns(
                chunk.take(record),
                ts_us=start_us + span_us[record] * place // np.maximum(count - 1, 1),
                end_us=start_us + span_us[record],
                packet_count=share,
                size=np.where(place == count - 1, size, sent_after) - sent_before,
            )
