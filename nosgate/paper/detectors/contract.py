"""The test that every detector must pass, on a small made-up trace."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.basics.clock import WINDOW_US
from nosgate.basics.errors import CheckError, InputError, unknown
from nosgate.paper.detectors import detector_class, new_detector
from nosgate.paper.detectors.base import Batch, Detector, checked_scores, checked_state, why_not_on_streams
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.features import contract_features
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.settings import plug_ins
from nosgate.settings.load import settings_from

_FLOWS, _WINDOWS, _BURN_IN = 8, 2000, 1500
_BATCH_WINDOWS, _OTHER_BATCH_WINDOWS = 500, 125
# The windows from which the test changes the traffic. They lie inside a batch, to catch a detector that looks ahead
# within one. 1801 is prime, so it also lies inside any blocks that the detector uses.
_CHANGES_AT = (1750, 1801)
_LINKS = Links(np.array([1e6]), np.arange(_FLOWS, dtype=np.int32), np.zeros(_FLOWS, np.int32))
# A sum over other numbers of rows may round otherwise.
_TOLERANCE = 1e-4


def check_detector(detector: "str | type[Detector]", settings: Mapping[str, Any] | None = None) -> None:
    """Raise `CheckError`, naming the broken rule, unless the detector keeps to the contract of `Detector`.

    Give a class with the arguments for its constructor, or a detector's name with dotted settings.
    """
    name = detector if isinstance(detector, str) else getattr(detector, "__name__", repr(detector))

    def scores(changed_from: int = _WINDOWS, batch_windows: int = _BATCH_WINDOWS) -> Array:
        return _scores(name, _new(detector, settings or {}), changed_from, batch_windows)

    plain = scores()
    if not np.array_equal(plain, scores()):
        raise CheckError(
            f"{name} gives other scores when it runs again with the same seed. Draw all randomness from self.seed, "
            "and keep no state outside the instance."
        )
    for changed_from in _CHANGES_AT:
        if (window := _first_difference(plain[:changed_from], scores(changed_from)[:changed_from])) is not None:
            raise CheckError(
                f"{name} looks ahead: changing the traffic from window {changed_from} on changed its score in window "
                f"{window}. A batch holds many windows, so use no statistic of a whole batch, and no later row."
            )
    if (window := _first_difference(plain, scores(batch_windows=_OTHER_BATCH_WINDOWS))) is not None:
        raise CheckError(
            f"{name} gives another score in window {window} when the trace is cut into other batches. Carry its state "
            "from one batch to the next, and copy any of a batch's arrays that it keeps."
        )
    if not why_not_on_streams(type(_new(detector, settings or {}))):
        restarted = _scores(
            name, _new(detector, settings or {}), _WINDOWS, _BATCH_WINDOWS, lambda: _new(detector, settings or {})
        )
        if (window := _first_difference(plain, restarted)) is not None:
            raise CheckError(
                f"{name} gives another score in window {window} when a new detector goes on from its saved state. "
                "Return all that it remembers from save_state, and take it back in load_state."
            )


def _new(detector: "str | type[Detector]", settings: Mapping[str, Any]) -> Detector:
    if isinstance(detector, str):
        detector_class(detector)  # which refuses an unknown name
        return new_detector(detector, 0, settings_from(settings, {"detectors": detector}), _LINKS)
    if not (isinstance(detector, type) and issubclass(detector, Detector)):
        raise InputError(f"check_detector takes a subclass of nosgate.Detector or a detector's name, not {detector!r}.")
    for key in settings.keys() - plug_ins.options_of(detector).keys():
        raise unknown(f"setting of {detector.__name__}", key, plug_ins.options_of(detector))
    return detector(0, **settings)


def _scores(
    name: str, detector: Detector, changed_from: int, batch_windows: int, renewed: Callable[[], Detector] | None = None
) -> Array:
    """By window and flow. The detector is fitted and copied as the pipeline does it, or `renewed` after each batch."""
    detector.fit(_Trace(_BURN_IN, changed_from, _BATCH_WINDOWS))
    try:
        detector = copy.deepcopy(detector)
    except (TypeError, copy.Error) as error:
        raise CheckError(f"{name} cannot be copied with copy.deepcopy once it is fitted: {error}.") from error
    parts = []
    for batch in _Trace(_WINDOWS, changed_from, batch_windows):
        parts.append(checked_scores(name, detector.score(batch), batch).copy())
        if renewed:
            state, detector = copy.deepcopy(checked_state(name, detector)), renewed()
            detector.load_state(state)
    return np.concatenate(parts).reshape(_WINDOWS, _FLOWS)


def _first_difference(first: Array, second: Array) -> int | None:
    differs = ~np.isclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE * first.std()).all(axis=1)
    return int(differs.argmax()) if differs.any() else None


class _Trace:
    """Flows that beat with periods of their own. From `changed_from` on, half of them send larger packets in bursts."""

    def __init__(self, end_window: int, changed_from: int, batch_windows: int) -> None:
        self._ends, self._names = range(batch_windows, end_window + 1, batch_windows), contract_features("full")
        random = np.random.default_rng(0)
        beats = np.nonzero(np.arange(_WINDOWS)[:, None] % (2 + np.arange(_FLOWS) % 3) == 0)
        window, flow = (np.repeat(each, 3) for each in beats)
        offset_us, size = random.integers(0, WINDOW_US, len(flow)), random.integers(300, 500, len(flow))
        is_changed = (flow < _FLOWS // 2) & (window >= changed_from)
        ts_us = window * WINDOW_US + np.where(is_changed, offset_us % 50, offset_us)
        packets = pa.table({"ts_us": ts_us, "flow_id": flow, "size": np.where(is_changed, 1400, size)})
        features = Featuriser(_LINKS).features(packets.take(np.argsort(ts_us, kind="stable")), 0, _WINDOWS)
        self._rows = pack_rows(features, self._names)

    def __iter__(self) -> Iterator[Batch]:
        scanner = Scanner(settings_from().normaliser, self._names, _LINKS, 0, _BURN_IN)
        for end in self._ends:
            yield from scanner.batches(self._rows, end)
