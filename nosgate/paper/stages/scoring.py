"""Run detectors over a partition's stored features. The stages of scores, thresholds and alarms share this."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from nosgate.basics.arrays import column
from nosgate.basics.errors import InputError
from nosgate.paper.detectors import new_detector
from nosgate.paper.detectors.base import Batch, Detector
from nosgate.paper.detectors.calling import blame, scored
from nosgate.paper.detectors.gating import Scored
from nosgate.paper.detectors.scan import KEY_COLUMNS, Scanner, pack_rows
from nosgate.paper.features import contract_features
from nosgate.settings.load import selected
from nosgate.settings.model import Settings
from nosgate.stages.fingerprint import plug_in_fingerprints
from nosgate.stages.stage import Work
from nosgate.store.files import hash_of

# Training is the dearest step, and later stages of the same run need the same fitted detectors.
_fitted: dict[str, dict[str, Detector]] = {}


def contract_of(work: Work, settings: Settings) -> str:
    chosen = settings.features.contract
    if work.is_log and chosen not in (None, "flowlog"):
        raise InputError(f"A flow log has no packet times, so features.contract must be 'flowlog', not {chosen!r}.")
    return chosen or ("flowlog" if work.is_log else "full")


@dataclass
class Scoring:
    work: Work
    settings: Settings

    def __post_init__(self) -> None:
        self.names = contract_features(contract_of(self.work, self.settings))

    def scanner(self) -> Scanner:
        first_window, burn_in_end, *_ = self.work.timeline
        return Scanner(self.settings.normaliser, self.names, self.work.links, first_window, burn_in_end)

    def batches(self, trace: str, end_window: int, scanner: Scanner | None = None) -> Iterator[Batch]:
        scanner = scanner or self.scanner()
        end_window = min(end_window, self.work.timeline.end_window)
        no_rows = None
        for chunk in self.work.chunks("features", (*KEY_COLUMNS, *self.names), trace=trace):
            if scanner.window >= end_window:
                return
            if chunk["window_id"][-1].as_py() >= scanner.window:  # a scanner may go on from the middle of a trace
                rows = pack_rows(chunk, self.names)
                yield from scanner.batches(rows, min(int(rows.window_id[-1]) + 1, end_window))
            no_rows = pack_rows(chunk.slice(0, 0), self.names)
        if no_rows is not None:  # a household's last flows stay live after its last packet
            yield from scanner.batches(no_rows, end_window)

    def fitted(self, name: str) -> Detector:
        """A fresh copy of the detector, trained on burn-in, which is the same in both traces."""
        work = self.work
        run = hash_of([work.key_of("features"), work.timeline])
        if run not in _fitted:
            _fitted.clear()
        own = selected(self.settings, ["normaliser", name]) | self.settings.of_plug_in(name)
        code = plug_in_fingerprints([name])
        cache, key = _fitted.setdefault(run, {}), hash_of([name, code, self.names, own])
        if key not in cache:
            with blame(name):
                detector = new_detector(name, work.partition.seed, self.settings, work.links)
                detector.fit(_Again(lambda: self.batches(work.traces[0], work.timeline.burn_in_end)))
            cache[key] = detector
        return copy.deepcopy(cache[key])

    def scan(self, trace: str, end_window: int) -> Iterator[Scored]:
        """Score every live flow-window, idle ones too."""
        detectors = {name: self.fitted(name) for name in self.settings.detectors}
        for batch in self.batches(trace, end_window):
            for name, detector in detectors.items():
                yield scored(name, detector, batch)

    def every_score(self, trace: str, end_window: int) -> Iterator[Scored]:
        """As `scan`. A dense grid has them all stored; a capture's idle scores are too many, and are made again."""
        if not self.work.is_dense:
            yield from self.scan(trace, end_window)
            return
        flows = len(self.work.links.flow_clique)
        for name in self.settings.detectors:
            for chunk in self.work.chunks("scores", ("window_id", "flow_id", "score"), trace=trace, detector=name):
                if pc.min(chunk["window_id"]).as_py() >= end_window:
                    break
                windows, edge = column(chunk, "window_id")[::flows], np.arange(0, len(chunk) + 1, flows)
                yield Scored(name, column(chunk, "score"), column(chunk, "flow_id"), windows, edge)


@dataclass
class _Again:
    make: Callable[[], Iterator[Batch]]

    def __iter__(self) -> Iterator[Batch]:
        return self.make()
