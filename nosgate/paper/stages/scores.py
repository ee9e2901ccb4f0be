"""Stored features to stored scores."""

import copy
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.paper.detectors.base import Batch
from nosgate.paper.detectors.calling import scored
from nosgate.paper.detectors.nos import NosDetector, stability_warning
from nosgate.paper.stages.scoring import Scoring, contract_of
from nosgate.settings.plug_ins import is_plug_in
from nosgate.stages.stage import Work
from nosgate.store.parquet import TableWriter

_CHUNK_ROWS = 262_144


class _Gatherer:
    """Batches are sized for the CPU's cache, and row groups should be larger."""

    def __init__(self, writer: TableWriter, traces: tuple[str, ...], **labels: str) -> None:
        self._writer, self._traces, self._labels = writer, traces, labels
        self._parts: dict[str, list[Array]] = defaultdict(list)

    def add(self, **columns: Array) -> None:
        for name, values in columns.items():
            self._parts[name].append(values)
        if sum(map(len, self._parts["flow_id"])) >= _CHUNK_ROWS:
            self.flush()

    def flush(self) -> None:
        rows = pa.table({name: np.concatenate(parts) for name, parts in self._parts.items()})
        for trace in self._traces:
            self._writer.write(rows, trace=trace, **self._labels)
        self._parts.clear()


def _stored_cells(batch: Batch) -> Any:
    steps = batch._steps
    return slice(None) if steps.unit_row.min() >= 0 else np.flatnonzero(steps.unit_row[steps.cell_unit] >= 0)


class _Pass:
    """The normaliser and the detectors, somewhere along a trace."""

    def __init__(self, scoring: Scoring) -> None:
        self.scanner = scoring.scanner()
        self.detectors = {name: scoring.fitted(name) for name in scoring.settings.detectors}


def _stretches(work: Work, scoring: Scoring) -> Iterator[tuple[tuple[str, ...], _Pass, int]]:
    """The traces, the state to go on from, and the window to stop at. What the traces share is scored only once."""
    # A plug-in is promised each trace from its start.
    is_shared = work.known.get("same_until_window") and not any(map(is_plug_in, work.settings.detectors))
    shared = _Pass(scoring)
    if is_shared:
        yield work.traces, shared, work.known["same_until_window"]
    for trace in work.traces:
        yield (trace,), copy.deepcopy(shared), work.timeline.end_window


def build_scores(work: Work) -> None:
    scoring = Scoring(work, work.settings)
    work.notes["contract"] = contract_of(work, work.settings)
    most_live = 0
    costs_us: dict[str, list[float]] = defaultdict(list)
    with work.writer("scores") as scores_file, work.writer("nos_state") as state_file:
        for traces, own, end_window in _stretches(work, scoring):
            scores = {name: _Gatherer(scores_file, traces, detector=name) for name in own.detectors}
            state = _Gatherer(state_file, traces)
            for batch in scoring.batches(traces[0], end_window, own.scanner):
                cells = _stored_cells(batch)
                keys = {"window_id": batch.window_id[cells], "flow_id": batch.flow_id[cells].copy()}
                most_live = max(most_live, batch._most_flows)
                for name, detector in own.detectors.items():
                    started = time.thread_time()
                    score = scored(name, detector, batch).score
                    costs_us[name].append(1e6 * (time.thread_time() - started + own.scanner.batch_cpu_s) / len(batch))
                    scores[name].add(**keys, score=score[cells].copy())
                    if name == "nos" and isinstance(detector, NosDetector):
                        evidence, v, u = detector.latest
                        state.add(**keys, evidence=evidence[batch._steps.cell_unit[cells]], v=v[cells], u=u[cells])
            for gatherer in (state, *scores.values()):
                gatherer.flush()
    # The median over batches, since the first also loads the compiled kernels.
    work.timings |= {f"{name} µs/row": float(np.median(costs)) for name, costs in costs_us.items()}
    # Where every two flows of a clique have weight 1, ρ(W) is one less than their number.
    warning = stability_warning(work.settings.nos, work.known.get("spectral_radius", most_live - 1))
    if warning and "nos" in work.settings.detectors:
        work.warnings.append(warning)
