"""An attacker that adapts: for each detector, the most extra bytes that keep to ε and δ_q and are never gated.

`evasion_search` looks for that schedule in one run. `evasion_check` tries the best find in a run of another seed, with
less and more of its load, since a search also finds what was only luck.
"""

import functools
from collections.abc import Iterator

import numpy as np
import optuna

from nosgate.paper.detectors.gating import Spans
from nosgate.paper.study.fork import Fork
from nosgate.paper.study.trials import gates_in_world
from nosgate.paper.worlds.shapes import Shape
from nosgate.stages.stage import Work
from nosgate.store.files import Document

TRIALS = 40
DRAWS = 2  # a find must pass this many draws of its packets, on every incident
# Multiples of the best find's extra load.
SCALES = (0.25, 0.5, 1.0, 1.5, 2.5)
_MOST_LOAD = 16.0
# The search starts from plain ideas, so that even a short one has a find to improve on.
_FIRST_TRIES = (
    Shape(load_factor=1.1, enlargement=0, regularity=1, ramp=0, duty=1, period_s=4),
    Shape(load_factor=1.5, enlargement=0.3, regularity=1, ramp=1, duty=1, period_s=4),
    Shape(load_factor=2.5, enlargement=0.5, regularity=1, ramp=1, duty=1, period_s=4),
    Shape(load_factor=2, enlargement=0.5, regularity=1, ramp=0.5, duty=0.1, period_s=2.5),
)


def build_evasion_search(work: Work) -> None:
    names = work.settings.detectors if len(work.read("budgets")) else ()
    fork = Fork(work, names)
    work.write("evasion_search", [row for name in names for row in _searched(work, fork, name)])


def build_evasion_check(work: Work) -> None:
    finds = {find["detector"]: Shape(**find["shape"]) for find in work.source["finds"] or ()}
    fork, rows = Fork(work, list(finds)), []
    for name, find in finds.items():
        for scale in SCALES:
            shape = find._replace(load_factor=1 + scale * (find.load_factor - 1))
            rows += [row | {"scale": scale} for row in _outcomes(work, fork, name, shape, draw=0)]
    work.write("evasion_check", rows)


def best_finds(search: list[Document]) -> list[Document]:
    """From the rows of `evasion_search`, what `evasion_check` takes as its source."""
    return [
        {"detector": row["detector"], "shape": {key: row[key] for key in Shape._fields}}
        for row in search
        if row["is_best"]
    ]


def _searched(work: Work, fork: Fork, name: str) -> list[Document]:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=work.partition.seed, multivariate=True)
    search, rows = optuna.create_study(direction="maximize", sampler=sampler), []
    for shape in _FIRST_TRIES:
        search.enqueue_trial(shape._asdict())
    for number in range(TRIALS):
        trial = search.ask()
        shape = _suggested(trial)
        outcomes = list(_until_one_fails(work, fork, name, shape))
        failed_share = float(np.mean([_has_failed(outcome) for outcome in outcomes]))
        extra_share = sum(each["extra_bytes"] for each in outcomes) / sum(each["benign_bytes"] for each in outcomes)
        # A schedule that is caught is worth less than any that passes, and least when it is caught everywhere.
        search.tell(trial, -failed_share if failed_share else extra_share)
        found = {"extra_share": extra_share, "has_passed": not failed_share}
        rows.append({"detector": name, "trial": number, **shape._asdict(), **found})
    best = max((row for row in rows if row["has_passed"]), key=lambda row: row["extra_share"], default=None)
    return [row | {"is_best": row is best} for row in rows]


def _suggested(trial: optuna.Trial) -> Shape:
    return Shape(
        load_factor=trial.suggest_float("load_factor", 1, _MOST_LOAD, log=True),
        enlargement=trial.suggest_float("enlargement", 0, 1),
        regularity=trial.suggest_float("regularity", 0, 1),
        ramp=trial.suggest_float("ramp", 0, 1),
        duty=trial.suggest_float("duty", 0.05, 1),
        period_s=trial.suggest_float("period_s", 0.5, 30, log=True),
    )


def _has_failed(outcome: Document) -> bool:
    """A gate counts even where the benign twin has one too, since during the incident the flow sends only the attack."""
    return outcome["unmet"] is not None or outcome["is_gated"]


def _until_one_fails(work: Work, fork: Fork, name: str, shape: Shape) -> Iterator[Document]:
    for draw in range(DRAWS):
        outcomes = _outcomes(work, fork, name, shape, draw)
        yield from outcomes
        if any(map(_has_failed, outcomes)):
            return


def _outcomes(work: Work, fork: Fork, name: str, shape: Shape, draw: int) -> list[Document]:
    """Every incident of the world sends this shape, under its own ε and δ_q."""
    asked = work.settings.budget.model_copy(update={"load_factor": shape.load_factor})
    # The shape is the attacker's whole choice, so it is not lightened to meet δ_q.
    rule = work.settings.attack.model_copy(update={"max_iterations": 0})
    takeovers, incidents = fork.attack(asked, rule, functools.partial(shape.proposal, draw=draw))
    alarms = fork.alarms(takeovers, max(incident["end_us"] for incident in incidents), [name])[name]
    gates, false_gates = (gates_in_world(work, each, work.settings.gate) for each in (alarms, fork.benign_alarms[name]))
    outcomes, quarantine_us = [], work.settings.gate.quarantine_us
    for incident in incidents:
        benign_bytes = round(incident["r_min_bytes"] / shape.load_factor)
        outcomes.append(
            {
                "detector": name,
                "incident_id": incident["incident_id"],
                "benign_bytes": benign_bytes,
                "extra_bytes": incident["bytes"] - benign_bytes,
                "unmet": incident["unmet"],
                "is_gated": incident["feasible"] and _is_gated(gates, incident, quarantine_us),
                "is_placebo_gated": _is_gated(false_gates, incident, quarantine_us),
            }
        )
    return outcomes


def _is_gated(gates: Spans, incident: Document, quarantine_us: int) -> bool:
    """Whether a gate was opened or renewed during the incident.

    A gate left over from before is not the attacker's doing.
    """
    is_its_own = (gates.start <= incident["end_us"]) & (gates.end - quarantine_us > incident["start_us"])
    return bool((is_its_own & (gates.key == incident["flow_id"])).any())
