"""Run, analyze and query from Python. The command line calls the same functions."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from nosgate.commands.captures import analyze_capture
from nosgate.commands.query import query_all
from nosgate.commands.request import Request, several
from nosgate.paper.worlds.catalogue import find_worlds, keep_world
from nosgate.pipelines.workers import materialise_all
from nosgate.read.paths import FileName
from nosgate.stages.sources import world_plan
from nosgate.store.partition import data_folder


def run(
    worlds: FileName | Sequence[FileName] = "home-1",
    seeds: int | Sequence[int] = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    data: FileName | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Materialise every world × seed, and return a summary of each. A world is an id or a TOML file.

    `settings` maps names such as `"gate.k"` to values. `data` is the data folder. Partitions run in
    `workers` processes, or on the Dask cluster at `scheduler`.
    """
    folder = data_folder(data)
    found = find_worlds(folder, map(str, several(worlds)))
    plans = [
        world_plan(folder, world, seed, settings or {})
        for world in found
        for seed in dict.fromkeys(map(int, several(seeds)))
    ]
    data_folder(folder, create=True)
    for world in found:
        keep_world(folder, world)
    return materialise_all(plans, workers, scheduler)


def analyze(
    files: FileName | Sequence[FileName],
    *,
    name: str | None = None,
    baseline: FileName | Sequence[FileName] = (),
    labels: FileName | None = None,
    replace: bool = False,
    settings: Mapping[str, Any] | None = None,
    data: FileName | None = None,
    site: str | None = None,
    queues: bool = False,
) -> dict[str, Any]:
    """Judge captures or flow logs as one timeline, and return a summary with the alerts.

    Other traffic that is stored under the same name is kept, unless `replace` is set. With `site`, the files are added
    to the site of that name, and the summary is of what they added. `queues` adds the paper's chain and
    the replay of the queue.
    """
    request = Request(several(files), name, several(baseline), labels, replace, queues)
    if site is not None:
        from nosgate.commands.sites import add_to_site  # it loads the engine, which a stored run does without

        return add_to_site(data_folder(data), site, request, settings or {}).document()
    analysis, report_files = analyze_capture(data_folder(data), request, settings or {})
    return analysis.document() | report_files


def query(sql: str, *, data: FileName | None = None) -> pa.Table:
    """Run DuckDB SQL over every stored table, in the schemas `worlds`, `corpus` and `site`."""
    return query_all(data_folder(data), sql)
