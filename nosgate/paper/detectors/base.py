"""The interface that every detector implements."""

import functools
from collections.abc import Iterable
from typing import Self

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.errors import CheckError
from nosgate.paper.detectors.gating import Scored
from nosgate.paper.features.group import Links
from nosgate.settings.model import Settings
from nosgate.udfs.grid import Steps

MOST_STATE_BYTES = 64 << 20  # `watch` saves it every minute


class Batch:
    """Whole windows of normalised features: one row for each live flow, by window and then flow.

    A flow is in every window from its first to its last. Its arrays are reused, so copy what you keep.
    """

    def __init__(self, steps: Steps, unit_z: Array, features: int) -> None:
        self._steps = steps
        self._unit_z = unit_z
        self._features = features

    def __len__(self) -> int:
        return len(self._steps.cell_flow)

    @functools.cached_property
    def z(self) -> Array:
        """float32 z-scores, rows × features."""
        return self._unit_z[self._steps.cell_unit, : self._features]

    @functools.cached_property
    def window_id(self) -> Array:
        """Each row's window."""
        return np.repeat(self._steps.window_id, np.diff(self._steps.cell_edge))

    @functools.cached_property
    def _most_flows(self) -> int:
        return int(np.diff(self._steps.cell_edge).max())

    def _scored(self, detector: str, score: Array) -> Scored:
        return Scored(detector, score, self.flow_id, self._steps.window_id, self._steps.cell_edge)

    @property
    def flow_id(self) -> Array:
        """Each row's flow."""
        return self._steps.cell_flow


class Detector:
    """Subclass this, and give `score` and, if there is anything to learn, `fit`.

    A fitted detector is copied with `copy.deepcopy` for each trace. Thresholds, persistence, gates and the replay
    are done for it.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def fit(self, burn_in: Iterable[Batch]) -> None:
        """Learn from burn-in, which can be iterated as often as needed."""

    def score(self, batch: Batch) -> Array:
        """One finite score for each row; higher is stranger. Batches come in time order, from the trace's start."""
        raise NotImplementedError

    def save_state(self) -> dict[str, Array]:
        """Give this and `load_state`, and no `fit`, to run in `watch`. It returns all that `score` remembers."""
        raise NotImplementedError

    def load_state(self, state: dict[str, Array]) -> None:
        """Go on from what `save_state` returned, in a new detector with the same settings."""
        raise NotImplementedError

    @classmethod
    def _configured(cls, seed: int, settings: Settings, links: Links) -> Self:
        """How the pipeline makes one. The built-in detectors override this to read their settings."""
        return cls(seed)


def why_not_on_streams(detector: type[Detector]) -> str | None:
    if detector.fit is not Detector.fit:
        return "it trains on stored burn-in, and a stream keeps none"
    if detector.save_state is Detector.save_state or detector.load_state is Detector.load_state:
        return "it does not offer its state, with the methods save_state and load_state"
    return None


def checked_state(name: str, detector: Detector) -> dict[str, Array]:
    state = detector.save_state()
    is_plain = isinstance(state, dict) and all(isinstance(key, str) and key.isidentifier() for key in state)
    arrays = {key: np.asarray(values) for key, values in state.items()} if is_plain else {}
    if not is_plain or any(values.dtype.hasobject for values in arrays.values()):
        raise CheckError(
            f"save_state of the detector {name!r} must return a dict from plain names to NumPy arrays of numbers."
        )
    if sum(values.nbytes for values in arrays.values()) > MOST_STATE_BYTES:
        raise CheckError(
            f"The state of the detector {name!r} has grown past {MOST_STATE_BYTES >> 20} MiB. Make it drop the flows that have ended."
        )
    return arrays


def checked_scores(name: str, returned: object, batch: Batch) -> Array:
    """What a detector's `score` returned, as float32."""
    score = np.asarray(returned, np.float32)
    if score.shape != (len(batch),):
        fault = "None" if returned is None else f"the shape {score.shape}"
    elif not np.isfinite(score).all():
        fault = "NaN or infinity"
    else:
        return score
    raise CheckError(
        f"The detector {name!r} must give one finite score for each of a batch's {len(batch):,} rows, and gave {fault}."
    )
