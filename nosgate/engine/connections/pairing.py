"""Tell which directed flow records belong to one connection."""

import polars as pl

from nosgate.basics.clock import SECOND_US
from nosgate.tables.inputs import REFUSAL
from nosgate.udfs.connections import IDLE_S

# Records of the same two ends with less silence between them are one connection that its exporter cut up.
IDLE_US = IDLE_S * SECOND_US
# How far apart the two directions of one handshake may start, with a repeated SYN or a clock of whole seconds.
_HANDSHAKE_US = 4 * SECOND_US


def paired(records: pl.DataFrame) -> pl.DataFrame:
    """The records, which come in time order, with those of a connection side by side and still in that order.

    They gain `connection`, which counts from 0, and `side`, which is the same for all that one end sent.
    """
    sender, receiver = (pl.struct(hi=f"{end}_hi", lo=f"{end}_lo", port=f"{end}_port").hash() for end in ("src", "dst"))
    ends = records.select("proto", sender=sender, receiver=receiver).select(
        ends=pl.struct(
            "proto", low=pl.min_horizontal("sender", "receiver"), high=pl.max_horizontal("sender", "receiver")
        ).hash(),
        side=pl.col("sender") < pl.col("receiver"),
    )
    records = records.hstack(ends).sort("ends", maintain_order=True)
    has_new_ends = pl.col("ends").ne_missing(pl.col("ends").shift())
    is_after_silence = pl.col("start_us") - pl.col("end_us").cum_max().over("ends").shift() > IDLE_US
    is_first = has_new_ends | is_after_silence | _leads_a_handshake(records)
    return records.with_columns(connection=is_first.cum_sum() - 1).drop("ends")


def _leads_a_handshake(records: pl.DataFrame) -> pl.Series:
    """An opening starts a connection, unless it is the other direction of the opening before it."""
    # A refusal may be listed before the call that it refuses.
    is_early_refusal = (pl.col("carried") == REFUSAL) & pl.col("is_caller").is_null() & pl.col("is_opening").shift(-1)
    openings = records.select("ends", "side", "start_us", "is_caller", "is_opening", "carried").with_row_index("row")
    openings = openings.filter(pl.col("is_opening") | (is_early_refusal & _is_opposite(-1)))
    are_both_callers = (pl.col("is_caller") & pl.col("is_caller").shift()).fill_null(False)
    # In a run of openings that take turns, every second one is an answer.
    place = pl.int_range(pl.len())
    run_start = pl.when(~_is_opposite(1) | are_both_callers).then(place).forward_fill()
    leaders = openings.filter((place - run_start) % 2 == 0)["row"]
    return pl.repeat(False, len(records), eager=True).scatter(leaders, True)


def _is_opposite(rows_back: int) -> pl.Expr:
    """Whether that row went the other way between the same ends, at about the same time."""
    ends, side, start_us = (pl.col(name) for name in ("ends", "side", "start_us"))
    is_near = (start_us - start_us.shift(rows_back)).abs() <= _HANDSHAKE_US
    return ((ends == ends.shift(rows_back)) & (side != side.shift(rows_back)) & is_near).fill_null(False)
