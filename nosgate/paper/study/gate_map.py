"""Where gates shorten the delay tail: the gated weight and the quarantine against the attackers' load."""

import itertools

import numpy as np

from nosgate.basics.clock import WINDOW_S, WINDOW_US
from nosgate.paper.detectors.gating import Spans
from nosgate.paper.replay import Gating
from nosgate.paper.stages.replay import Replay
from nosgate.paper.study.fork import Fork
from nosgate.paper.study.trials import gates_in_world
from nosgate.settings.model import Budget
from nosgate.stages.stage import Work

LOAD_FACTORS = (1.5, 3.0, 6.0)
WEIGHTS = (1 / 16, 0.25, 0.5, 0.75)
QUARANTINES_S = (1.0, 10.0, 30.0, 120.0)
# Budgets so loose that every load meets them: two gaps in a window differ by less than a window, and no attack adds a
# minute of mean delay. So the map shows the effect of the gates alone.
_LOOSE = {"epsilon_s": WINDOW_S, "delta_q_s": 60.0}


def build_gate_map(work: Work) -> None:
    if "nos" not in work.settings.detectors or not len(work.read("budgets")):
        work.write("gate_map", [])
        return
    fork, rows = Fork(work, ["nos"]), []
    end_us = work.timeline.end_window * WINDOW_US
    for load_factor in LOAD_FACTORS:
        takeovers, _ = fork.attack(Budget(load_factor=load_factor, **_LOOSE), work.settings.attack)
        attacks = np.array([(flow, each.start_us, each.end_us) for flow, each in takeovers.items()]).reshape(-1, 3)
        gates: dict[tuple[str, float | None], Spans] = {("oracle", None): Spans.merged(*attacks.T)}
        alarms = fork.alarms(takeovers, end_us, ["nos"])["nos"]
        for quarantine_s in QUARANTINES_S:
            rule = work.settings.gate.model_copy(update={"quarantine_s": quarantine_s})
            gates["nos", quarantine_s] = gates_in_world(work, alarms, rule)
        points = {str(place): point for place, point in enumerate(itertools.product(gates, WEIGHTS))}
        gatings = {name: Gating(gates[source], weight=weight) for name, (source, weight) in points.items()}
        # From just before the test segment, so that its first packets find the queues as they were.
        packets = list(fork.packets(takeovers, work.timeline.test_start * WINDOW_US - 1, end_us))
        metrics = Replay(work, gatings, sum(map(len, packets))).metrics(packets).to_pylist()
        tail_ms = {(row["gating"], row["population"]): row["p999_ms"] for row in metrics}
        rows += [
            {
                "load_factor": load_factor,
                "gating": gating,
                "quarantine_s": quarantine_s,
                "weight": weight,
                "p999_change_ms": tail_ms[name, "all"] - tail_ms["none", "all"],
                "collateral_change_ms": tail_ms[name, "collateral"] - tail_ms["none", "collateral"],
            }
            for name, ((gating, quarantine_s), weight) in points.items()
        ]
    work.write("gate_map", rows)
