"""A ranking after RITA's beacon score, as a peer for the leads.

RITA is by Active Countermeasures. It needs ClickHouse, so this follows the method of its file `analysis/beacons.go`
(version 5) with default settings: equal weights for timing, sizes, the histogram and the duration. RITA adds modifiers for
prevalence and first sight, and lists long connections beside the beacons. Those are left out here.
"""

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US

_BINS, _LEAST_CONNECTIONS = 24, 4
_LEAST_BINS_FOR_DURATION, _FULL_RUN_BINS, _LEAST_BINS_FOR_MODES, _MODE_WIDTH = 6, 12, 11, 0.05
_LEAST_QUARTILE_RANGE = 10


def _evenness(values: Array, if_zero: float) -> float:
    """The mean of a score for symmetry, from Bowley's skewness, and one for spread."""
    low, median, high = np.percentile(values, [25, 50, 75])
    is_spread = high - low >= _LEAST_QUARTILE_RANGE and low < median < high
    skew = (low + high - 2 * median) / (high - low) if is_spread else 0
    spread = max(0, 1 - np.median(np.abs(values - median)) / median) if median >= 1 else if_zero
    return float(1 - abs(skew) + spread) / 2


def _score(seconds: Array, sizes: Array, first_s: int, last_s: int) -> float:
    pauses_s = np.diff(np.unique(seconds))
    if len(pauses_s) < _LEAST_CONNECTIONS - 1:
        return 0
    bars = np.histogram(seconds, _BINS, (first_s, last_s))[0]
    filled = bars[bars > 0]
    modes = np.sort(np.unique(filled // np.ceil(_MODE_WIDTH * bars.max()), return_counts=True)[1])[-2:].sum()
    histogram = max(
        0,
        1 - bars.std() / bars.mean(),
        min(1, modes / max(1, len(filled) - 1)) * (len(filled) >= _LEAST_BINS_FOR_MODES),
    )
    longest_run = np.diff(np.flatnonzero(np.concatenate([[0], bars, bars, [0]]) == 0)).max() - 1
    duration = min(1, max(np.ptp(seconds) / (last_s - first_s), longest_run / _FULL_RUN_BINS))
    duration *= len(filled) >= _LEAST_BINS_FOR_DURATION
    return float(_evenness(pauses_s, 1) + _evenness(sizes, 0) + histogram + duration) / 4


def ranked_peers(progress: pl.DataFrame) -> list[int]:
    """The low halves of the addresses of outside peers, for each device and name or address, with the highest score first."""
    calls = progress.filter(pl.col("start_us") >= 0, "is_outbound", ~pl.col("is_on_lan"), ~pl.col("is_to_group"))
    connections = calls.group_by("connection_id").agg(
        pl.last("device_id", "peer_lo", "peer_name"), pl.sum("sent_bytes"), second=pl.min("start_us") // SECOND_US
    )
    seconds, party = connections["second"].to_numpy(), pl.coalesce("peer_name", pl.col("peer_lo").cast(pl.String))
    scores = [
        (
            _score(own["second"].to_numpy(), own["sent_bytes"].to_numpy(), seconds.min(), seconds.max()),
            min(own["peer_lo"].mode()),
        )
        for _, own in connections.group_by("device_id", party)
    ]
    return [peer for score, peer in sorted(scores, reverse=True) if score]
