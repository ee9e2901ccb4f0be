"""Attack one world under a grid of budgets."""

import itertools
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from nosgate.paper.detectors import judges_devices
from nosgate.paper.study.fork import Fork
from nosgate.paper.study.trials import Trial, decisions, varied
from nosgate.paper.worlds.traces import Takeover
from nosgate.settings.model import Budget
from nosgate.stages.stage import Work
from nosgate.store.files import Document, hash_of
from nosgate.tables import TABLES

LOAD_FACTORS, EPSILONS_S, DELTAS_Q_S = (1.1, 1.5, 2.0, 4.0), (0.01, 0.03, 0.1), (2e-6, 2e-5, 1e-3)
# A `single` proposal sends one packet per window, so ε has no gaps to limit. Only the smallest ε is tried for it.
POINTS = (
    *itertools.product(["bursts"], LOAD_FACTORS, EPSILONS_S, DELTAS_Q_S),
    *itertools.product(["single"], LOAD_FACTORS, EPSILONS_S[:1], DELTAS_Q_S[-1:]),
)


def build_sweep(work: Work) -> None:
    names = [name for name in work.settings.detectors if not judges_devices(name)]  # the sweep compares at a quantile
    fork, rows = Fork(work, names), []
    # A budget that does not bind gives the same packets as a looser one.
    found_for: dict[str, dict[tuple[str, int], Document]] = {hash_of({}): {}}
    for proposal, load_factor, epsilon_s, delta_q_s in POINTS:
        asked = Budget(load_factor=load_factor, epsilon_s=epsilon_s, delta_q_s=delta_q_s)
        rule = work.settings.attack.model_copy(update={"proposal": proposal})
        takeovers, incidents = fork.attack(asked, rule)
        key = hash_of({flow_id: np.array(takeover.schedule).tolist() for flow_id, takeover in takeovers.items()})
        if key not in found_for:
            found_for[key] = _found(work, fork, names, takeovers, incidents)
        for name, incident in itertools.product(names, incidents):
            unfound = dict.fromkeys(("is_alarmed", "is_gated", "is_placebo_alarmed", "is_placebo_gated"), False)
            found = found_for[key].get((name, incident["incident_id"]), unfound)
            rows.append({**incident, "proposal": proposal, "detector": name, **found})
    work.write("sweep", rows)


def _found(
    work: Work, fork: Fork, names: list[str], takeovers: Mapping[int, Takeover], incidents: list[Document]
) -> dict[tuple[str, int], Document]:
    """By detector and feasible incident: what it found in the attack trace, and in the benign one."""
    alarms = fork.alarms(takeovers, max(takeover.end_us for takeover in takeovers.values()), names)
    trials = [
        Trial("", varied(work, name, {}), {"benign": fork.benign_alarms[name], "attack": alarms[name]})
        for name in names
    ]
    given = decisions(work, trials) | {"incidents": pa.Table.from_pylist(incidents, TABLES["incidents"].arrow_schema)}
    found: dict[tuple[str, int], Document] = {}
    for row in work.query("select_detections", given).to_pylist():
        prefix = "is" if row["trace"] == "attack" else "is_placebo"
        own = found.setdefault((names[int(row["detector"])], row["incident_id"]), {})
        own |= {f"{prefix}_alarmed": row["ttd_s"] is not None, f"{prefix}_gated": row["first_gate_us"] is not None}
    return found
