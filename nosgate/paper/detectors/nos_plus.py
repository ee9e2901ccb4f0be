"""The flow units of `nos-plus`. Its alerts on real traffic come from `nosgate.rules`."""

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import WINDOWS_PER_DAY
from nosgate.paper.detectors.base import Batch, Detector
from nosgate.udfs import signed
from nosgate.udfs.jit import grown
from nosgate.udfs.lanes import aligned_rows

PEAK_WINDOWS = 240
_TAIL_SHARE = 0.03


class NosPlusDetector(Detector):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._state, self._ages = aligned_rows(signed.ROWS), np.zeros(1, np.float32)
        self._state[signed.VARIANCE] = 1

    def score(self, batch: Batch) -> Array:
        if len(self._ages) <= batch._most_flows:
            self._ages = grown(self._ages, batch._most_flows + 1)
            self._state, before = aligned_rows(len(self._ages) * signed.ROWS), self._state
            self._state[: len(before)] = before
        scores = np.empty(len(batch), np.float32)
        signed.scan_signed(batch._steps, batch._unit_z, self._state, self._ages, scores)
        return scores


def budget_thresholds(peaks: Array, gates_per_flow_day: Array) -> Array:
    """Each flow's threshold, from its burn-in peak in each minute (minutes × flows).

    A burn-in is too short to count so rare an event. So each flow's peaks are scaled by their own level and spread, all flows
    are pooled, and an exponential tail is fitted to the highest and followed out to the budget.
    """
    peaks = peaks[len(peaks) // 20 :]  # the units are still settling in the first minutes
    level, high = np.quantile(peaks, [0.5, 0.95], axis=0)
    spread = np.maximum(high - level, 0.05 * level + 1e-6)
    pooled = np.sort(((peaks - level) / spread).ravel())
    tail = pooled[-min(len(pooled), max(10, round(_TAIL_SHARE * len(pooled)))) :]
    wanted_share = gates_per_flow_day * PEAK_WINDOWS / WINDOWS_PER_DAY
    steps_out = np.maximum(0, np.log(len(tail) / len(pooled) / wanted_share))
    return np.asarray(level + spread * (tail[0] + (tail.mean() - tail[0]) * steps_out), np.float32)
