"""Run worlds once for each combination of some values, and compare the runs."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nosgate.basics.errors import InputError
from nosgate.paper.report.comparison import SweepRun, write_comparison
from nosgate.paper.worlds.catalogue import find_worlds, keep_world, warn_of_shared_draws
from nosgate.paper.worlds.variants import variant_of
from nosgate.pipelines.workers import materialise_all
from nosgate.stages.sources import world_plan
from nosgate.store.export import require_exportable
from nosgate.store.files import Document, hash_of
from nosgate.store.partition import data_folder


def sweep(
    data: Path,
    ids_or_files: Sequence[str],
    varied: Iterable[str],
    seeds: Sequence[int],
    given: Mapping[str, Any],
    output: Path | None,
    workers: int,
    scheduler: str | None,
) -> Document:
    """Every variant is checked before the first is run. `varied` holds texts such as `gate.k=2,3,4`."""
    grid, worlds, seeds = _grid_of(varied, given), find_worlds(data, ids_or_files), list(dict.fromkeys(seeds))
    warn_of_shared_draws(worlds)
    if output:
        require_exportable(output)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    variants = [(point, world, variant_of(world, point, given)) for point in points for world in worlds]
    # Seeds change fastest, so that workers start on runs that share nothing, and do not wait for each other.
    runs = list(itertools.product(variants, seeds))
    plans = [world_plan(data, variant, seed, {}) for (_, _, variant), seed in runs]
    data_folder(data, create=True)
    for *_, variant in variants:
        keep_world(data, variant)
    summaries = materialise_all(plans, workers, scheduler)

    done = [SweepRun(world.name, point, own) for ((point, world, _), _), own in zip(runs, summaries, strict=True)]
    name = hash_of([[variant.name for *_, variant in variants], seeds])[:8]
    return write_comparison(data / "reports" / "sweeps" / name, done, given, output)


def _grid_of(varied: Iterable[str], given: Mapping[str, Any]) -> dict[str, list[str]]:
    grid: dict[str, list[str]] = {}
    for pair in varied:
        key, _, texts = (part.strip() for part in pair.partition("="))
        values = [text.strip() for text in texts.split(",")]
        if not key or not all(values):
            raise InputError(f"--vary takes KEY=V1,V2,…, such as gate.weight=0.25,0.5, not {pair!r}.")
        if key in grid:
            raise InputError(f"{key} is varied twice. Give all its values in one --vary.")
        if key in given:
            raise InputError(f"{key} is both varied and set. Take it out of --set or --config.")
        grid[key] = list(dict.fromkeys(values))
    return grid
