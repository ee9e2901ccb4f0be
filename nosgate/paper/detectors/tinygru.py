"""The paper's TinyGRU: it predicts a flow's window from the eight before, and is scored by its mean squared error."""

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.paper.detectors.base import Batch
from nosgate.paper.detectors.learned import LearnedDetector
from nosgate.udfs.grid import recent_rows
from nosgate.udfs.jit import grown
from nosgate.udfs.networks import Forecaster

HIDDEN, LOOKBACK = 24, 8


class TinyGruDetector(LearnedDetector):
    name = "tinygru"
    _history: Array | None = None

    def _samples(self, batch: Batch) -> Array:
        width = (LOOKBACK + 1) * batch.z.shape[1]
        history = np.zeros((1, width), np.float32) if self._history is None else self._history
        self._history = grown(history, batch._most_flows + 1)
        samples = np.empty((len(batch), width), np.float32)
        recent_rows(batch._steps, np.ascontiguousarray(batch.z), self._history, samples)
        return samples.reshape(len(batch), LOOKBACK + 1, -1)

    def _learn(self, samples: Array) -> None:
        self._history = None  # scoring starts again from the trace's start
        self._network = Forecaster(samples.shape[2], HIDDEN, self._random)
        self._train(self._network, samples)
