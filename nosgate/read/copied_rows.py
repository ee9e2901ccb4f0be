"""Find the log rows that were recorded twice, and leave those and twice-recorded packets out."""

from collections.abc import Iterable, Iterator

import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import column, with_columns
from nosgate.basics.clock import SECOND_US
from nosgate.model.reasons import RECORDED_TWICE
from nosgate.read.tally import Tally

_CONTENT = (
    *("ts_us", "end_us", "src_hi", "src_lo", "dst_hi", "dst_lo"),
    *("src_port", "dst_port", "proto", "packet_count", "size"),
)


def with_copies_marked(rows: pa.Table) -> pa.Table:
    """Log rows with `is_copy`. A copy starts when its original does, so a chunk of whole windows holds both.

    Within one file, rows that look alike may be repeated probes, and only the log's own id shows a copy. A file that
    repeats what another holds needs no id, but a row that it has more often than the other is its own.
    """
    frame = pl.DataFrame(rows.select([*_CONTENT, "uid", "file_number", "is_copy"])).with_row_index("row")
    alike = frame.with_columns(look=pl.struct(_CONTENT).hash()).filter(~pl.col("is_copy").fill_null(False))
    alike = alike.filter(pl.col("look").is_duplicated())
    if not len(alike):
        return rows
    has_uid, is_coarse = pl.col("uid").is_not_null(), pl.col("ts_us") % SECOND_US == 0
    has_same_uid = has_uid & ~pl.struct("look", "uid").is_first_distinct()
    # Two sensors give one connection different ids. With coarse times, different ids are different connections.
    others = alike.filter(~has_same_uid).with_columns(look=pl.struct("look", pl.when(is_coarse).then("uid")).hash())
    others = others.with_columns(turn=pl.int_range(pl.len()).over("file_number", "look"))
    repeated = others.filter(~pl.struct("look", "turn").is_first_distinct())
    # Files that were cut apart within one tick of a coarse clock share that moment, and do not overlap.
    repeated = repeated.filter(has_uid | ~is_coarse | (pl.col("ts_us").n_unique().over("file_number") > 1))
    copies = pl.concat([alike.filter(has_same_uid)["row"], repeated["row"]])
    return with_columns(rows, is_copy=frame["is_copy"].scatter(copies, True).to_arrow())


def originals(chunk: pa.Table, tally: Tally) -> pa.Table:
    """The rows that `is_copy` does not mark. The others are counted."""
    is_copy = column(chunk, "is_copy", False)
    if not is_copy.any():
        return chunk
    tally.skip(RECORDED_TWICE, int((is_copy & ~column(chunk, "is_reply", False)).sum()))
    return chunk.filter(~is_copy)


def without_copies(chunks: Iterable[pa.Table], tally: Tally) -> Iterator[pa.Table]:
    before = tally.skipped[RECORDED_TWICE]
    yield from filter(len, (originals(chunk, tally) for chunk in chunks))
    if copies := tally.skipped[RECORDED_TWICE] - before:
        warn_of_copies(tally, f"{copies:,}")


def warn_of_copies(tally: Tally, how_many: str) -> None:
    what, cause = (
        ("log rows", "rotated logs overlap")
        if tally.is_log
        else ("packets", "a mirror port or a trunk delivers each packet twice")
    )
    tally.warn(f"Recorded twice: {how_many} of the {what} repeat others, as when {cause}. Each is judged once.")
