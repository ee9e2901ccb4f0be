"""A control for the paper's detector: a moving average of the same evidence, with none of the spiking dynamics."""

from typing import Self

from nosgate.basics.clock import WINDOW_S
from nosgate.paper.detectors.nos import NosDetector
from nosgate.paper.features.group import Links
from nosgate.settings.model import Nos, Settings


class EwmaDetector(NosDetector):
    """score += smoothing · (‖z‖ − score). That is the NOS unit with only its leak and its drive left."""

    @classmethod
    def _configured(cls, seed: int, settings: Settings, links: Links) -> Self:
        leak_per_s = settings.ewma.smoothing / WINDOW_S
        removed = dict.fromkeys(("alpha", "beta", "gamma", "chi", "a", "b", "mu"), 0.0)
        return cls(seed, Nos().model_copy(update=removed | {"lambda_": leak_per_s, "zeta": leak_per_s}), links)
