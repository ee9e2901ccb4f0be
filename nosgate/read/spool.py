"""Put input of any size in time order, in chunks of whole windows."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import Array, column, in_time_order, is_from_log, with_columns
from nosgate.basics.clock import DAY_US, NEVER, SECOND_US, WINDOW_US, format_time
from nosgate.read.tally import Tally
from nosgate.store import database
from nosgate.store.parquet import TableWriter, read_chunks
from nosgate.tables.inputs import INPUT, LOG_ROWS
from nosgate.tables.schema import Table

CHUNK_ROWS = 262_144
# Captures are often out of order by a little. That much is mended in memory, and more by sorting on disk.
_DISORDER_US = 2 * SECOND_US
_STRAY_SHARE = 0.01


def whole_windows(chunks: Iterable[pa.Table], disorder_us: int = 0) -> Iterator[pa.Table]:
    """Sorted chunks of about `CHUNK_ROWS`. They follow each other if no row comes more than `disorder_us` late."""
    held: list[pa.Table] = []
    rows, enough = 0, CHUNK_ROWS
    for chunk in chunks:
        held.append(chunk)
        rows += len(chunk)
        if rows >= enough:
            table = in_time_order(pa.concat_tables(held, promote_options="default"))
            ts_us = column(table, "ts_us")
            settled_us = max(ts_us[-1] - disorder_us, ts_us[-CHUNK_ROWS // 2])
            cut = int(np.searchsorted(ts_us, settled_us // WINDOW_US * WINDOW_US))
            if cut:
                yield from _baseline_apart(table.slice(0, cut))
            held, rows = [table.slice(cut)], len(table) - cut
            enough = max(CHUNK_ROWS, 2 * rows)
    if rows:
        yield from _baseline_apart(in_time_order(pa.concat_tables(held, promote_options="default")))


def _baseline_apart(chunk: pa.Table) -> Iterator[pa.Table]:
    """Later stages tell a baseline's chunk by its first row, which is dated before time 0."""
    rows = int(np.searchsorted(column(chunk, "ts_us"), 0))
    return filter(len, (chunk.slice(0, rows), chunk.slice(rows)))


def _rows_by_day(sorted_us: Array) -> dict[int, int]:
    first_day, last_day = (sorted_us[[0, -1]] // DAY_US).tolist()
    if first_day == last_day:
        return {first_day: len(sorted_us)}
    days, rows = np.unique(sorted_us // DAY_US, return_counts=True)
    return dict(zip(days.tolist(), rows.tolist(), strict=True))


def moved_back(chunk: pa.Table, shift_us: int) -> pa.Table:
    times = {"ts_us", "start_us", "end_us"} & set(chunk.schema.names)
    return with_columns(chunk, **{name: pc.subtract(chunk[name], shift_us) for name in times})


class Form(NamedTuple):
    """How rows are written to a file."""

    table: Table
    convert: Callable[[pa.Table], pa.Table] = lambda chunk: chunk
    coded: tuple[str, ...] = ()  # the columns that `convert` gives as dictionaries


class Spool:
    """Chunks kept in a file. Packets have the columns of `input` unless another form is given, and log rows their own."""

    def __init__(self, path: Path, chunks: Iterable[pa.Table], packet_form: Form | None = None) -> None:
        self.path = path
        self.is_sorted = True
        self.packets = self.bytes = 0
        self.rows_by_day: Counter[int] = Counter()
        last_window = -NEVER
        ordered = whole_windows(chunks, _DISORDER_US)
        first = list(itertools.islice(ordered, 1))
        is_log = first and "file_number" in first[0].schema.names
        self.table, convert, coded = Form(LOG_ROWS) if is_log else packet_form or Form(INPUT)
        with TableWriter(path, self.table, coded) as writer:
            for chunk in itertools.chain(first, ordered):
                ts_us = column(chunk, "ts_us")
                self.is_sorted &= bool(ts_us[0] // WINDOW_US > last_window)
                last_window = ts_us[-1] // WINDOW_US
                self.rows_by_day.update(_rows_by_day(ts_us))
                self.packets += int(column(chunk, "packet_count").sum()) if is_from_log(chunk) else len(chunk)
                self.bytes += int(column(chunk, "size").sum())
                writer.write(convert(chunk))

    def chunks(self) -> Iterator[pa.Table]:
        """In time order, with ties in input order."""
        if self.is_sorted:
            yield from read_chunks(self.path)
            return
        with database.connect(self.path.parent) as connection:
            result = connection.execute(
                database.query_text("select_sorted_input"), {"path": database.pattern(self.path)}
            )
            batches = (pa.Table.from_batches([batch]) for batch in result.to_arrow_reader(CHUNK_ROWS))
            yield from whole_windows(batch.cast(self.table.arrow_schema) for batch in batches)

    def without_strays(self) -> Iterator[pa.Table]:
        start_us, end_us = self.main_span_us()
        inside = (pc.field("ts_us") >= start_us) & (pc.field("ts_us") < end_us)
        return filter(len, (chunk.filter(inside) for chunk in self.chunks()))

    def as_baseline(self) -> Iterator[pa.Table]:
        shift_us = self.baseline_shift_us()
        return (moved_back(chunk, shift_us) for chunk in self.without_strays())

    def baseline_shift_us(self) -> int:
        """Whole days that take it to before time 0: it then precedes any input, and keeps its times of day."""
        return self.main_span_us()[1] + 32 * DAY_US  # and the longest flow record has ended by then

    def main_span_us(self) -> tuple[int, int]:
        """The days that the traffic lies in. Outside them are only rows that a wrong clock must have dated."""
        days = np.array(sorted(self.rows_by_day))
        counts = np.array([self.rows_by_day[day] for day in days])
        parts = np.split(np.arange(len(days)), np.flatnonzero(np.diff(days) > 2) + 1)
        low = high = max(range(len(parts)), key=lambda at: (counts[parts[at]].sum(), at))

        def belongs(at: int, gap_days: int) -> bool:
            span_days = days[parts[high][-1]] - days[parts[low][0]] + 1
            is_much = counts[parts[at]].sum() > max(1, _STRAY_SHARE * counts.sum())
            return bool(gap_days <= (366 if is_much else 2 * span_days))

        while True:
            if low > 0 and belongs(low - 1, days[parts[low][0]] - days[parts[low - 1][-1]]):
                low -= 1
            elif high + 1 < len(parts) and belongs(high + 1, days[parts[high + 1][0]] - days[parts[high][-1]]):
                high += 1
            else:
                return int(days[parts[low][0]]) * DAY_US, (int(days[parts[high][-1]]) + 1) * DAY_US

    def warn_of_strays(self, tally: Tally, consequence: str) -> int:
        start_us, end_us = self.main_span_us()
        strays = {day: rows for day, rows in self.rows_by_day.items() if not start_us <= day * DAY_US < end_us}
        if strays:
            dates = ", ".join(format_time(day * DAY_US)[:10] for day in sorted(strays)[:4])
            tally.warn(
                f"Stray times: {sum(strays.values()):,} of the {'rows' if tally.is_log else 'packets'} are dated far "
                f"from the rest ({dates}{', …' if len(strays) > 4 else ''}), as by a wrong clock. {consequence}"
            )
        return sum(strays.values())
