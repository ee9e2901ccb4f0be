"""Try other attacks on a stored world. Only the stretch from the first incident on is made and scored again."""

import copy
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import column
from nosgate.basics.clock import WINDOW_US
from nosgate.paper.detectors.calling import scored
from nosgate.paper.detectors.gating import Spans
from nosgate.paper.detectors.scan import pack_rows
from nosgate.paper.features.dns import MEMORY_WINDOWS
from nosgate.paper.features.windows import Featuriser
from nosgate.paper.stages.features import feature_chunks
from nosgate.paper.stages.scoring import Scoring
from nosgate.paper.stages.world import world_and_traffic
from nosgate.paper.study.trials import stored_alarms, stored_thresholds
from nosgate.paper.worlds.benign import BLOCK_US, BLOCK_WINDOWS
from nosgate.paper.worlds.incidents import Planner, Proposer, budgets_of
from nosgate.paper.worlds.traces import Takeover, trace_chunks
from nosgate.settings.model import Attack, Budget
from nosgate.stages.stage import Work
from nosgate.store.files import Document


class Fork:
    """The chain as it stands just before the first incident. Each attack goes on from there with a copy."""

    def __init__(self, work: Work, detectors: Sequence[str]) -> None:
        self._work = work
        self._world, self._traffic = world_and_traffic(work)
        self._burn_in_us = work.timeline.burn_in_end * WINDOW_US
        self._planner = Planner(self._world, self._traffic, self._burn_in_us)
        self._block = int(min(column(work.read("budgets"), "start_us"), default=0)) // BLOCK_US
        self._window = self._block * BLOCK_WINDOWS

        scoring = Scoring(work, work.settings)
        self._scanner, self._featuriser = scoring.scanner(), Featuriser(work.links)
        self._detectors = {name: scoring.fitted(name) for name in detectors}
        for batch in scoring.batches("benign", self._window, self._scanner):
            for name, detector in self._detectors.items():
                scored(name, detector, batch)
        # Of all the features, only DNS churn remembers earlier packets.
        remembered = range(max(0, self._window - MEMORY_WINDOWS) // BLOCK_WINDOWS, self._block)
        earlier = trace_chunks(self._traffic, {}, remembered)
        for _ in feature_chunks(self._featuriser, work.links, earlier, remembered.start * BLOCK_WINDOWS, self._window):
            pass
        self._thresholds = {name: stored_thresholds(work, name) for name in detectors}
        self.benign_alarms = {name: stored_alarms(work, name)["benign"] for name in detectors}

    def attack(
        self, overrides: Budget, rule: Attack, propose: Proposer | None = None
    ) -> tuple[dict[int, Takeover], list[Document]]:
        """As `Planner.plan`, for the world's incidents under these budgets."""
        return self._planner.plan(budgets_of(self._world, self._traffic, self._burn_in_us, overrides), rule, propose)

    def packets(self, takeovers: Mapping[int, Takeover], start_us: int, end_us: int) -> Iterator[pa.Table]:
        """From the start of the block that holds `start_us`."""
        for chunk in trace_chunks(self._traffic, takeovers, range(start_us // BLOCK_US, -(-end_us // BLOCK_US))):
            if rows := np.searchsorted(column(chunk, "ts_us"), end_us):
                yield chunk.slice(0, rows)

    def alarms(self, takeovers: Mapping[int, Takeover], end_us: int, names: Sequence[str]) -> dict[str, Spans]:
        """These detectors' alarms in the attacked trace, from its start to `end_us`."""
        work, end_window = self._work, end_us // WINDOW_US
        detectors = {name: copy.deepcopy(self._detectors[name]) for name in names}
        featuriser, scanner = copy.deepcopy((self._featuriser, self._scanner))
        runs = {name: [self._before_fork(self.benign_alarms[name])] for name in names}
        packets = self.packets(takeovers, self._window * WINDOW_US, end_us)
        for features in feature_chunks(featuriser, work.links, packets, self._window, end_window):
            rows = pack_rows(features, scanner.names)
            for batch in scanner.batches(rows, int(rows.window_id[-1]) + 1):
                for name, detector in detectors.items():
                    part = scored(name, detector, batch)
                    runs[name].append(part.alarms(self._thresholds[name], work.timeline.burn_in_end))
        return {name: Spans.union(parts) for name, parts in runs.items()}

    def _before_fork(self, alarms: Spans) -> Spans:
        earlier = alarms.where(alarms.start < self._window)
        return earlier._replace(end=np.minimum(earlier.end, self._window))
