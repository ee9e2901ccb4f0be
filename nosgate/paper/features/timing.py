"""Volume, gaps, sizes and pacing."""

from typing import ClassVar

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US, WINDOW_S, WINDOW_US
from nosgate.paper.features.group import EVERY_CONTRACT, TIMING, Chunk, Feature, FeatureGroup, ratio

SMALL_BYTES = 200
MICRO_BINS = 10


class TimingFeatures(FeatureGroup):
    features = (
        Feature("rate", "Packets over the window's length.", "1/s", EVERY_CONTRACT),
        Feature("byte_rate", "Bytes over the window's length.", "bytes/s", EVERY_CONTRACT),
        Feature("mean_iat", "Mean gap between packets inside the window.", "s", TIMING, WINDOW_S),
        Feature("cv_iat", "Population standard deviation of those gaps, over their mean.", "", TIMING),
        Feature("mean_size", "Mean packet size.", "bytes", EVERY_CONTRACT),
        Feature("small_frac", f"Share of packets of at most {SMALL_BYTES} bytes.", "", TIMING, 1),
        Feature("duty_cycle", f"Share of the window's {MICRO_BINS} micro-bins that hold a packet.", "", TIMING, 1),
    )
    sums: ClassVar[dict[str, pl.Expr]] = {
        "packets": pl.col("packet_count").sum(),
        "bytes": pl.col("size").sum(),
        "gap_us": pl.col("gap_us").sum(),
        "gap_squares": (pl.col("gap_us") * pl.col("gap_us")).sum(),
        "small_packets": (pl.col("size") <= SMALL_BYTES).sum(),
        # A packet opens a bin when its predecessor, `gap_us` earlier, lies in another.
        "later_bins": (pl.col("offset_us") % (WINDOW_US // MICRO_BINS) < pl.col("gap_us")).sum(),
    }

    def compute(self, chunk: Chunk) -> dict[str, Array]:
        rows = chunk.rows
        packets, span_us = rows["packets"], rows["gap_us"]
        gaps = np.maximum(packets - 1, 0)
        spread = np.sqrt(np.maximum(gaps * rows["gap_squares"] - span_us * span_us, 0))
        return {
            "rate": packets / WINDOW_S,
            "byte_rate": rows["bytes"] / WINDOW_S,
            "mean_iat": ratio(span_us, gaps) / SECOND_US,
            "cv_iat": ratio(spread, span_us),
            "mean_size": ratio(rows["bytes"], packets),
            "small_frac": ratio(rows["small_packets"], packets),
            "duty_cycle": (rows["later_bins"] + (packets > 0)) / MICRO_BINS,
        }
