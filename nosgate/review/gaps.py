"""The stretches in which nothing was recorded. A device that is silent then is neither judged nor missed."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.clock import LEAST_GAP_MINUTES, MINUTE_US
from nosgate.model.unjudged import Gap


class Gaps:
    def __init__(self, minutes: pl.DataFrame, known: Sequence[Gap] = ()) -> None:
        """From the rows of `sql/select_minutes.sql`. Only the table `gaps` knows of a short one between two files."""
        busy = np.unique(minutes["minute"].to_numpy())
        is_known = np.isin(busy[1:], [gap.end_us // MINUTE_US for gap in known])
        before = np.flatnonzero(is_known | (np.diff(busy) > LEAST_GAP_MINUTES))
        starts_us, ends_us = (busy[before] + 1) * MINUTE_US, busy[before + 1] * MINUTE_US
        self._starts_us, self._lengths_us = starts_us, ends_us - starts_us

    def recorded_us(self, from_us: Array, to_us: Array) -> Array:
        return np.asarray(to_us - from_us - (self._missing_us(to_us) - self._missing_us(from_us)))

    def _missing_us(self, until_us: Array) -> Array:
        if not len(self._starts_us):
            return np.zeros(len(until_us), np.int64)
        latest = (np.searchsorted(self._starts_us, until_us, side="right") - 1).clip(0)
        earlier_us = (np.cumsum(self._lengths_us) - self._lengths_us)[latest]
        return np.asarray(earlier_us + (until_us - self._starts_us[latest]).clip(0, self._lengths_us[latest]))
