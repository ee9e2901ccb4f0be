"""Cut flow records into evenly spaced slices, which stand in for packets in the features and the queues.

A log has no packet times, so this is an estimate. The rules need only whole seconds: see `connections/spreading.py`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column, with_columns
from nosgate.basics.clock import NEVER, SLICE_US, WINDOW_US
from nosgate.engine.connections.spreading import MAX_SPAN_US, most_pieces

_MOST_SLICES = 2**18  # for one record, so that a single long download does not use up the budget
_CHUNK_SLICES = 250_000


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
    counts, starts_us, spans_us = (
        np.minimum(_slices_wanted(records), limit),
        column(records, "ts_us"),
        _spans_us(records),
    )

    def slices_before(moment_us: int) -> Array:
        elapsed_us = np.clip(moment_us - starts_us, 0, spans_us + 1)
        steps = -(-elapsed_us * np.maximum(counts - 1, 1) // np.maximum(spans_us, 1))
        return np.where(elapsed_us > spans_us, counts, steps)

    from_us, until_us = max(from_us, int(starts_us[0])), min(until_us, int((starts_us + spans_us).max()) + 1)
    done = slices_before(from_us)
    while from_us < until_us:
        stop_us = until_us
        while ((due := slices_before(stop_us)) - done).sum() > _CHUNK_SLICES and stop_us > from_us + 1:
            stop_us = (from_us + stop_us) // 2
        record = np.repeat(np.arange(len(records)), due - done)
        place = np.arange(len(record)) + (due - np.cumsum(due - done))[record]
        ts_us = starts_us[record] + spans_us[record] * place // np.maximum(counts[record] - 1, 1)
        order = np.argsort(ts_us, kind="stable")
        if len(order):
            record = record[order]
            yield _with_shares(records.take(record), place[order], counts[record], ts_us[order])
        from_us, done = stop_us, due


def _with_shares(records: pa.Table, place: Array, count: Array, ts_us: Array) -> pa.Table:
    """Each row becomes its record's slice at `place`, of `count` in all."""
    packets, size = column(records, "packet_count"), column(records, "size")
    share = packets // count + (place < packets % count)
    before = packets // count * place + np.minimum(place, packets % count)
    sent_before, sent_after = (
        np.rint(size * (done / np.maximum(packets, 1))).astype(np.int64) for done in (before, before + share)
    )
    return with_columns(
        records,
        ts_us=ts_us,
        end_us=column(records, "ts_us") + _spans_us(records),
        packet_count=share,
        size=np.where(place == count - 1, size, sent_after) - sent_before,
    )
