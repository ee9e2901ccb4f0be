"""KitNET (Mirsky et al., NDSS 2018) in the paper's shape: small autoencoders over groups of features, and one more
over their errors."""

import math

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.paper.detectors.learned import LearnedDetector
from nosgate.udfs.networks import Autoencoder

AGGREGATOR_HIDDEN = 8


class KitnetDetector(LearnedDetector):
    name = "kitnet"

    def _learn(self, samples: Array) -> None:
        features = samples.shape[1]
        group = np.arange(features) // math.ceil(math.sqrt(features))
        sizes = np.bincount(group)
        hidden_group = np.repeat(np.arange(len(sizes)), (sizes + 1) // 2)
        self._group_means = ((np.arange(len(sizes))[:, None] == group) / sizes[:, None]).astype(np.float32)
        # tanh, since a layer of two ReLUs often loses one for good.
        self._ensemble = Autoencoder(hidden_group[:, None] == group, is_relu=False, random=self._random)
        self._train(self._ensemble, samples)
        errors = self._group_errors(samples.T)
        self._mean, self._deviation = errors.mean(1, keepdims=True), errors.std(1, keepdims=True) + 1e-3
        self._network = Autoencoder(np.ones((AGGREGATOR_HIDDEN, len(sizes))), is_relu=False, random=self._random)
        self._train(self._network, np.ascontiguousarray(((errors - self._mean) / self._deviation).T))

    def _group_errors(self, x: Array) -> Array:
        return np.asarray(np.sqrt(self._group_means @ np.square(self._ensemble.residuals(x))))

    def _errors(self, x: Array) -> Array:
        return np.asarray(np.sqrt(super()._errors((self._group_errors(x) - self._mean) / self._deviation)))
