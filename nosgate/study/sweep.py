"""Attack one world under a grid of budgets. Only the stretch that holds the incidents is made and scored again."""

import copy
import itertools
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from nosgate.chain.gating import Spans
from nosgate.chain.scan import pack_rows
from nosgate.chain.windows import Featuriser
from nosgate.clock import WINDOW_US
from nosgate.detectors import BUDGETED
from nosgate.features.dns import MEMORY_WINDOWS
from nosgate.settings.model import Budget
from nosgate.stages.features import feature_chunks
from nosgate.stages.scoring import Scoring, scored
from nosgate.stages.stage import Work
from nosgate.stages.world import world_and_traffic
from nosgate.store.files import Document, hash_of
from nosgate.study.trials import Trial, decisions, stored_alarms, stored_thresholds, varied
from nosgate.tables import TABLES
from nosgate.worlds.benign import BLOCK_US, BenignTraffic
from nosgate.worlds.incidents import Planner, budgets_of
from nosgate.worlds.traces import Takeover, trace_blocks

LOAD_FACTORS, EPSILONS_S, DELTAS_Q_S = (1.1, 1.5, 2.0, 4.0), (0.01, 0.03, 0.1), (2e-6, 2e-5, 1e-3)
# ε cannot bind a `single` proposal, so that one is tried at the tightest.
POINTS = (
    *itertools.product(["bursts"], LOAD_FACTORS, EPSILONS_S, DELTAS_Q_S),
    *itertools.product(["single"], LOAD_FACTORS, EPSILONS_S[:1], DELTAS_Q_S[-1:]),
)
_BLOCK_WINDOWS = BLOCK_US // WINDOW_US


def swept(work: Work) -> list[str]:
    """The detectors that act on a quantile, which is what the sweep compares at."""
    return [name for name in work.settings.detectors if name != BUDGETED]


class _Fork:
    """The chain as it stands just before the first incident, from where each attack goes on with a copy."""

    def __init__(self, work: Work, traffic: BenignTraffic, first_us: int) -> None:
        self._work, self._traffic, self._block = work, traffic, first_us // BLOCK_US
        self._window = self._block * _BLOCK_WINDOWS
        scoring = Scoring(work, work.settings)
        scanner, featuriser = scoring.scanner(), Featuriser(work.links)
        detectors = {name: scoring.fitted(name) for name in swept(work)}
        for batch in scoring.batches("benign", self._window, scanner):
            for name, detector in detectors.items():
                scored(name, detector, batch)
        remembered = range(max(0, self._window - MEMORY_WINDOWS) // _BLOCK_WINDOWS, self._block)
        for _ in feature_chunks(
            featuriser,
            work.links,
            trace_blocks(traffic, {}, remembered),
            remembered.start * _BLOCK_WINDOWS,
            self._window,
        ):
            pass
        self._state = featuriser, scanner, detectors
        self._thresholds = {name: stored_thresholds(work, name) for name in detectors}

    def alarms(self, takeovers: Mapping[int, Takeover]) -> dict[str, Spans]:
        """Each detector's alarms, from the fork to the end of the last attack."""
        work, (featuriser, scanner, detectors) = self._work, copy.deepcopy(self._state)
        end_us = max(takeover.end_us for takeover in takeovers.values())
        packets = trace_blocks(self._traffic, takeovers, range(self._block, -(-end_us // BLOCK_US)))
        runs: dict[str, list[Spans]] = {name: [] for name in detectors}
        for features in feature_chunks(featuriser, work.links, packets, self._window, end_us // WINDOW_US):
            rows = pack_rows(features, scanner.names)
            for batch in scanner.batches(rows, min(int(rows.window_id[-1]) + 1, end_us // WINDOW_US)):
                for name, detector in detectors.items():
                    runs[name].append(
                        scored(name, detector, batch).alarms(self._thresholds[name], work.timeline.burn_in_end)
                    )
        return {name: Spans.union(parts) for name, parts in runs.items()}

    def found(self, takeovers: Mapping[int, Takeover], incidents: list[Document]) -> dict[tuple[str, int], Document]:
        """By detector and feasible incident: what it found in the attack trace, and in the benign one."""
        work, trials = self._work, []
        for name, alarms in self.alarms(takeovers).items():
            benign = stored_alarms(work, name)["benign"]
            before = benign.where(benign.start < self._window)
            before = before._replace(end=np.minimum(before.end, self._window))
            trials.append(
                Trial("", varied(work, name, {}), {"benign": benign, "attack": Spans.union([before, alarms])})
            )
        given = decisions(work, trials) | {
            "incidents": pa.Table.from_pylist(incidents, TABLES["incidents"].arrow_schema)
        }
        found: dict[tuple[str, int], Document] = {}
        for row in work.query("select_detections", given).to_pylist():
            prefix = "is" if row["trace"] == "attack" else "is_placebo"
            own = found.setdefault((swept(work)[int(row["detector"])], row["incident_id"]), {})
            own |= {f"{prefix}_alarmed": row["ttd_s"] is not None, f"{prefix}_gated": row["first_gate_us"] is not None}
        return found


def build_sweep(work: Work) -> None:
    world, traffic = world_and_traffic(work)
    burn_in_us = work.timeline.burn_in_end * WINDOW_US
    planner, rows = Planner(world, traffic, burn_in_us), []
    fork = _Fork(work, traffic, min(work.read("budgets")["start_us"].to_pylist(), default=0))
    # A budget that does not bind gives the same packets as a looser one.
    found_for: dict[str, dict[tuple[str, int], Document]] = {hash_of({}): {}}
    for proposal, load_factor, epsilon_s, delta_q_s in POINTS:
        asked = Budget(load_factor=load_factor, epsilon_s=epsilon_s, delta_q_s=delta_q_s)
        rule = work.settings.attack.model_copy(update={"proposal": proposal})
        takeovers, incidents = planner.plan(budgets_of(world, traffic, burn_in_us, asked), rule)
        key = hash_of({flow_id: np.array(takeover.schedule).tolist() for flow_id, takeover in takeovers.items()})
        if key not in found_for:
            found_for[key] = fork.found(takeovers, incidents)
        for name, incident in itertools.product(swept(work), incidents):
            unfound = dict.fromkeys(("is_alarmed", "is_gated", "is_placebo_alarmed", "is_placebo_gated"), False)
            found = found_for[key].get((name, incident["incident_id"]), unfound)
            rows.append({**incident, "proposal": proposal, "detector": name, **found})
    work.write("sweep", rows)
