"""What the three trained baselines share: sampling burn-in, and scoring in pieces that fit the CPU's cache."""

from collections.abc import Iterable
from typing import ClassVar, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from nosgate.basics.arrays import Array
from nosgate.paper.detectors.base import Batch, Detector
from nosgate.paper.features.group import Links
from nosgate.settings.model import Settings, Training
from nosgate.udfs.networks import Autoencoder, Forecaster, samples_last, train

MOST_SAMPLES = 400_000
_PIECE_ROWS = 512
# With these small matrices more threads are slower, and their number would change the last bits.
_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")


class LearnedDetector(Detector):
    name: ClassVar[str]
    _network: Autoencoder | Forecaster  # the last or only one, which `_learn` sets

    def __init__(self, seed: int, training: Training) -> None:
        super().__init__(seed)
        self._training = training
        self._random = np.random.default_rng(seed)

    @classmethod
    def _configured(cls, seed: int, settings: Settings, links: Links) -> Self:
        return cls(seed, getattr(settings, cls.name))

    def fit(self, burn_in: Iterable[Batch]) -> None:
        rows = sum(len(batch) for batch in burn_in)
        if rows:
            share = MOST_SAMPLES / rows
            samples = [self._samples(batch)[self._random.random(len(batch)) < share] for batch in burn_in]
            _one_thread(self._learn)(np.concatenate(samples))
        self._is_fitted = rows > 0

    def score(self, batch: Batch) -> Array:
        if not self._is_fitted:  # with no burn-in there are no thresholds either
            return np.zeros(len(batch), np.float32)
        return np.asarray(_one_thread(self._score_pieces)(self._samples(batch)))

    def _score_pieces(self, samples: Array) -> Array:
        pieces = (samples_last(samples[first : first + _PIECE_ROWS]) for first in range(0, len(samples), _PIECE_ROWS))
        return np.concatenate([self._errors(piece) for piece in pieces])

    def _train(self, network: Autoencoder | Forecaster, samples: Array) -> None:
        rule = self._training
        train(network.weights, network.gradients, samples, rule.epochs, rule.learning_rate, self._random)

    def _samples(self, batch: Batch) -> Array:
        return batch.z

    def _learn(self, samples: Array) -> None:
        raise NotImplementedError

    def _errors(self, x: Array) -> Array:
        return np.asarray(np.square(self._network.residuals(x)).mean(0))
