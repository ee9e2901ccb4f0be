"""The paper's whole evaluation: its runs, its studies and its report."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nosgate.detectors import BUDGETED
from nosgate.errors import InputError
from nosgate.pipelines.workers import materialise_all
from nosgate.report.beyond import add_beyond
from nosgate.report.claims import PAPER_DETECTORS, STRICT
from nosgate.report.evidence import Evidence
from nosgate.report.page import Page
from nosgate.report.paper import add_paper
from nosgate.settings.load import settings_from
from nosgate.settings.model import Settings
from nosgate.stages.plan import Plan
from nosgate.store.files import Document
from nosgate.store.partition import Partition, data_folder
from nosgate.worlds.catalogue import HOME_FAMILY, HOUSEHOLDS, find_world

# 7 worlds × 3 incidents × 6 seeds leaves over 100 incidents, also if some are infeasible.
FULL_SEEDS, QUICK_SEEDS = 6, 2
_SEEDS_FOR_A_HOUSEHOLD = 3  # a household lasts eight times as long as a paper world, so it gets a third of the seeds
# Four hours are too few to show one false alert a month.
PAPER_WORLD_BUDGET = 4.0


def reproduce(
    data: Path, given: Mapping[str, Any], seeds: int | None, is_quick: bool, workers: int, scheduler: str | None
) -> Document:
    seeds = (QUICK_SEEDS if is_quick else FULL_SEEDS) if seeds is None else seeds
    if seeds < 1:
        raise InputError(f"--seeds takes a number from 1 up, not {seeds}.")
    detectors = tuple(dict.fromkeys((*PAPER_DETECTORS, BUDGETED, *settings_from(given).detectors)))
    settings = settings_from({"alerts.budget_per_device_day": PAPER_WORLD_BUDGET}, given, {"detectors": detectors})
    if settings.calibration.quantile != STRICT:
        raise InputError(f"The paper gates at q = {STRICT}. Use `nosgate run` for another calibration.quantile.")

    def plan_for(world: str, seed: int, own: Settings, studies: tuple[str, ...] = ()) -> Plan:
        return Plan(Partition(data, "worlds", world, seed), own, {"world": find_world(data, world)[1]}, studies)

    plans = [
        plan_for(world, seed, settings, ("tuning", "ablations", "sweep") if seed == 0 else ("tuning",))
        for seed in range(seeds)
        for world in (("tiny",) if is_quick else HOME_FAMILY)
    ]
    at_home = settings_from(given, {"detectors": detectors})
    households = {
        world: [plan_for(world, seed, at_home) for seed in range(-(-seeds // _SEEDS_FOR_A_HOUSEHOLD))]
        for world in (("tiny-household",) if is_quick else HOUSEHOLDS)
    }
    data_folder(data, create=True)
    materialise_all([*plans, *itertools.chain(*households.values())], workers, scheduler)

    page = Page("NOS-Gate, reproduced", data / "reports" / ("reproduce-quick" if is_quick else "reproduce"))
    if is_quick:
        page.add("p", "A quick run on a small world with loose budgets. It shows that all works, and decides nothing.")
    if given:
        page.add("p", "Changed settings: " + ", ".join(f"{key} = {value}" for key, value in given.items()))
    evidence = Evidence([plan.partition for plan in plans])
    claims = add_paper(page, evidence, tuple(name for name in detectors if name != BUDGETED))
    at_homes = {world: Evidence([plan.partition for plan in own]) for world, own in households.items()}
    beyond = add_beyond(page, evidence, at_homes, detectors, settings.alerts.budget_per_device_day)
    return {
        "report": str(page.write()),
        "past_the_paper": beyond,
        "runs": len(plans),
        "incidents": int(evidence["incidents"]["feasible"].sum()),
        "infeasible_incidents": int((~evidence["incidents"]["feasible"]).sum()),
        "claims": [
            {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in claim._asdict().items()
            }
            for claim in claims
        ],
    }
