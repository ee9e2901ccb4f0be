"""The paper's whole evaluation: its runs, its studies and its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nosgate.basics.errors import InputError
from nosgate.paper.detectors import DEFAULT_ON_TRAFFIC
from nosgate.paper.households.spec import Household
from nosgate.paper.report.claims import CONTROL, PAPER_DETECTORS, STRICT
from nosgate.paper.report.pooled import Evidence
from nosgate.paper.report.reproduction import write_reproduction
from nosgate.paper.study.evasion import best_finds
from nosgate.paper.worlds.catalogue import (
    HOME_FAMILY,
    HOUSEHOLDS,
    PAPER_FAMILY,
    WorldFile,
    find_worlds,
    keep_world,
    shipped_world,
    warn_of_shared_draws,
)
from nosgate.paper.worlds.spec import parse_world
from nosgate.pipelines.workers import materialise_all
from nosgate.settings.load import settings_from
from nosgate.stages.plan import Plan
from nosgate.stages.sources import world_plan
from nosgate.store.files import Document
from nosgate.store.partition import data_folder

# 7 worlds × 3 incidents × 6 seeds leaves over 100 incidents, also if some are infeasible.
FULL_SEEDS, QUICK_SEEDS = 6, 2
_SEEDS_FOR_A_HOUSEHOLD = 3  # a household lasts eight times as long as a paper world, so it gets a third of the seeds
_SEEDS_FOR_A_MAP = 3  # the map needs its signs, and not a narrow interval
# Four hours are too few to show one false alert a month.
PAPER_WORLD_BUDGET = 4.0
_DEAR_STUDIES = ("tuning", "ablations", "sweep", "evasion_search")


@dataclass
class _Runs:
    """Makes the plans of one reproduction, and builds them."""

    data: Path
    given: Mapping[str, Any]
    workers: int
    scheduler: str | None

    def of_family(self, worlds: Sequence[WorldFile], seeds: int, is_studied: bool) -> Evidence:
        """The dear studies run on seed 0 of a studied family. Its other seeds check what the search found there."""
        firsts = [self._plan(world, 0, ("tails", *_DEAR_STUDIES * is_studied)) for world in worlds]
        self._build(firsts)
        others = []
        for seed in range(1, seeds):
            for world, first in zip(worlds, firsts, strict=True):
                finds = best_finds(Evidence([first.partition])["evasion_search"].to_dicts()) if is_studied else []
                others.append(self._plan(world, seed, ("evasion_check",) * is_studied, finds))
        self._build(others)
        return Evidence([plan.partition for plan in (*firsts, *others)])

    def of_households(self, names: Sequence[str], seeds: int) -> dict[str, Evidence]:
        seeds = -(-seeds // _SEEDS_FOR_A_HOUSEHOLD)
        plans = {
            name: [world_plan(self.data, shipped_world(name), seed, self.given) for seed in range(seeds)]
            for name in names
        }
        self._build([plan for own in plans.values() for plan in own])
        return {name: Evidence([plan.partition for plan in own]) for name, own in plans.items()}

    def _plan(self, world: WorldFile, seed: int, studies: tuple[str, ...], finds: Sequence[Document] = ()) -> Plan:
        given = {"alerts.budget_per_device_day": PAPER_WORLD_BUDGET} | world.settings | dict(self.given)
        studies += ("gate_map",) * (seed < _SEEDS_FOR_A_MAP)
        plan = world_plan(self.data, world, seed, given, studies, finds)
        if plan.settings.calibration.quantile != STRICT:
            raise InputError(f"The paper gates at q = {STRICT}. Use `nosgate run` for another calibration.quantile.")
        return plan

    def _build(self, plans: Sequence[Plan]) -> None:
        data_folder(self.data, create=True)
        materialise_all(plans, self.workers, self.scheduler)


def reproduce(
    data: Path,
    given: Mapping[str, Any],
    own_worlds: Sequence[str],
    seeds: int | None,
    is_quick: bool,
    workers: int,
    scheduler: str | None,
) -> Document:
    """`own_worlds` take the place of both families, and of the households."""
    seeds = (QUICK_SEEDS if is_quick else FULL_SEEDS) if seeds is None else seeds
    if seeds < 1:
        raise InputError(f"--seeds takes a number from 1 up, not {seeds}.")
    own = _own_worlds(data, own_worlds)
    asked = [
        name for below in [world.settings for world in own] or [{}] for name in settings_from(below, given).detectors
    ]
    detectors = tuple(dict.fromkeys((*PAPER_DETECTORS, CONTROL, DEFAULT_ON_TRAFFIC, *asked)))
    runs = _Runs(data, {**given, "detectors": detectors}, workers, scheduler)

    if own:
        families, households = {"own": runs.of_family(own, seeds, is_studied=True)}, {}
    else:
        paper, home = (("tiny-paper",), ("tiny",)) if is_quick else (PAPER_FAMILY, HOME_FAMILY)
        families = {
            "paper": runs.of_family(list(map(shipped_world, paper)), seeds, is_studied=True),
            "home": runs.of_family(list(map(shipped_world, home)), seeds, is_studied=False),
        }
        households = runs.of_households(("tiny-household",) if is_quick else HOUSEHOLDS, seeds)
    folder = data / "reports" / ("reproduce" + "-own" * bool(own) + "-quick" * is_quick)
    return write_reproduction(folder, families, households, detectors, given, is_quick)


def _own_worlds(data: Path, ids_or_files: Sequence[str]) -> list[WorldFile]:
    worlds = find_worlds(data, ids_or_files)
    for world in worlds:
        spec = parse_world(world.traffic, world.name)
        if isinstance(spec, Household) or not spec.incidents:
            raise InputError(
                f"The paper's claims need a world of the paper's kind with incidents, and {world.name} is not one. "
                "Use `nosgate run` for it."
            )
    warn_of_shared_draws(worlds)
    for world in worlds:
        keep_world(data_folder(data, create=True), world)
    return worlds
