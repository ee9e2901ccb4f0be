"""Find where a recorder's clock was set back in the middle of a file.

Sorting such a file would mix two stretches of traffic, and make every device seem twice as busy.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import column
from nosgate.basics.clock import MINUTE_US
from nosgate.read.tally import written_us

# At a step, so many rows in a row are all dated this much before as many that precede them.
_AGREEING_ROWS, _LEAST_STEP_US = 20, 10 * MINUTE_US
# A table that lists one device after another steps back too. After a clock's step, the same ends go on talking.
_COMPARED_ROWS = 500
_MOST_STEPS = 8  # a file with more is ordered by something other than time


def stretches_of(chunks: Iterable[pa.Table]) -> Iterator[Iterator[pa.Table]]:
    """The chunks of each stretch between two steps. Each must be read to its end before the next is asked for."""

    def numbered() -> Iterator[tuple[int, pa.Table]]:
        steps = 0
        for chunk in chunks:
            cuts = steps_in(chunk)[: _MOST_STEPS - steps]
            for first, stop in itertools.pairwise([0, *cuts, len(chunk)]):
                steps += first > 0
                yield steps, chunk.slice(first, stop - first)

    for _, pieces in itertools.groupby(numbered(), key=lambda pair: pair[0]):
        yield (piece for _, piece in pieces)


def steps_in(chunk: pa.Table) -> list[int]:
    """The rows, in the order of the file, that come first after a step back."""
    times_us = written_us(chunk)
    rows = np.flatnonzero(np.diff(times_us) < -_LEAST_STEP_US) + 1
    rows = rows[(rows >= _AGREEING_ROWS) & (rows <= len(chunk) - _AGREEING_ROWS)]
    if len(rows):
        times = pl.Series(times_us)
        earliest_before_us = times.rolling_min(_AGREEING_ROWS).gather(rows - 1).to_numpy()
        latest_after_us = times.rolling_max(_AGREEING_ROWS).gather(rows + _AGREEING_ROWS - 1).to_numpy()
        rows = rows[latest_after_us < earliest_before_us - _LEAST_STEP_US]
    return [] if len(rows) > _MOST_STEPS else [row for row in rows.tolist() if _have_the_same_ends(chunk, row)]


def _have_the_same_ends(chunk: pa.Table, row: int) -> bool:
    before, after = (
        set(zip(column(rows, "src_lo").tolist(), column(rows, "dst_lo").tolist(), strict=True))
        for rows in (chunk[max(0, row - _COMPARED_ROWS) : row], chunk[row : row + _COMPARED_ROWS])
    )
    return not before.isdisjoint(after)
