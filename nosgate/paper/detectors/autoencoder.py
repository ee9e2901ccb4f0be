"""The paper's autoencoder: d → 32 → d with a ReLU, scored by its mean squared error."""

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.paper.detectors.learned import LearnedDetector
from nosgate.udfs.networks import Autoencoder

HIDDEN = 32


class AutoencoderDetector(LearnedDetector):
    name = "autoencoder"

    def _learn(self, samples: Array) -> None:
        self._network = Autoencoder(np.ones((HIDDEN, samples.shape[1])), is_relu=True, random=self._random)
        self._train(self._network, samples)
