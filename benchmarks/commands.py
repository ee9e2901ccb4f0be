"""Whole commands, as a user waits for them: start-up, checks and reports included."""

import os
import shutil
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import tomli_w

from benchmarks import synthetic
from benchmarks.measure import Row, Timing, command, faster, nosgate, on_one_core, timed, under, within
from benchmarks.samples import SAMPLES, WEEK
from nosgate.paper.worlds.catalogue import HOME_FAMILY, find_world
from nosgate.read.ingest import ingest
from nosgate.read.paths import InputFile
from nosgate.settings.model import Input
from nosgate.store.partition import Partition


def fresh(folder: Path, *arguments: object, repeats: int = 1, one_core: bool = False) -> Timing:
    """On an empty data folder each time. The last run's is left as `folder / "data"`."""

    def words(_run: int) -> list[str]:
        shutil.rmtree(folder / "data", ignore_errors=True)
        own = nosgate(*arguments, "--data", folder / "data")
        return on_one_core(own) if one_core else own

    return command(words, repeats)


def warm_up(folder: Path) -> None:
    """Compile the kernels, which happens once for an installation."""
    fresh(folder, "run", "--world", "tiny", "--set", "detectors=nos,nos-plus")
    fresh(folder, "analyze", synthetic.capture(folder, 1000, 2))


def worlds(folder: Path) -> Iterator[Row]:
    yield under("nosgate --help", command(lambda _: nosgate("--help"), 5), 0.5)
    first = fresh(folder, "run", repeats=3)
    yield under("home-1, all checks on", first, 60, 2500)
    partition = Partition(folder / "data", "worlds", "home-1")
    before = (partition.published() or {})["stages"]
    own_s = sum(stage["build_seconds"] + stage["timings"]["queries of the checks, s"] for stage in before.values())
    yield within("the same", first, "its kernels, queries and writes", Timing(own_s, 0), 1.5)
    yield within(
        "a repeated run", command(lambda _: nosgate("run", "--data", folder / "data"), 3), "the first", first, 0.1
    )
    changed = command(lambda _: nosgate("run", "--data", folder / "data", "--set", "gate.k=4"))
    rebuilt = [name for name, stage in (partition.published() or {})["stages"].items() if stage != before[name]]
    yield Row(
        "a change of gate.k",
        str(changed),
        "",
        f"rebuilds {', '.join(rebuilt)}",
        "no trace, feature or score",
        not {"traces", "features", "scores"} & set(rebuilt),
    )
    yield within("home-1 with nos-plus", fresh(folder, "run", "--set", "detectors=nos-plus"), "with nos", first, 5)


def captures(folder: Path) -> Iterator[Row]:
    small = fresh(folder, "analyze", synthetic.capture(folder, 1000, 2), repeats=3)
    imports = command(lambda _: [sys.executable, "-c", "import dagster, great_expectations"], 3)
    yield within("analyze, 1,000 packets", small, "importing Dagster and Great Expectations", imports, 1.4)
    for detector in ("nos", "nos-plus") if SAMPLES.is_dir() else ():
        yield under(
            f"analyze, the four week-long captures, {detector}",
            fresh(folder, "analyze", *(SAMPLES / name for name in WEEK), "--set", f"detectors={detector}"),
            30,
            1500,
        )
    path = synthetic.capture(folder, 5_000_000)
    peer = command(lambda _: [sys.executable, "-m", "benchmarks.peers", str(path)])
    yield faster("analyze, 5M packets", fresh(folder, "analyze", path, repeats=2), "NFStream's metering", peer, 3)
    ingesting = timed(lambda: ingest([InputFile(str(path))], folder / "ingested.parquet", Input()), 3)
    yield faster("ingest of those, start-up aside", ingesting, "NFStream's metering", peer, 20)
    flooded = synthetic.flooded_capture(folder)
    yield under("analyze, 1M one-packet flows amid three hours", fresh(folder, "analyze", flooded), most_mb=1000)
    yield under("the same with --queues", fresh(folder, "analyze", flooded, "--queues"), most_mb=1500)


def first_run(folder: Path) -> Iterator[Row]:
    """With an empty cache of compiled kernels, and then again."""
    for number, arguments in enumerate(
        [("run", "--world", "paper-1"), ("analyze", synthetic.capture(folder, 1000, 2))]
    ):
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / f"kernels-{number}")):
            first, later = fresh(folder, *arguments), fresh(folder, *arguments)
        compiling_s = first.seconds - later.seconds
        result = f"{compiling_s:.0f} s of compiling"
        yield Row(f"the first {arguments[0]}", str(first), f"the second: {later}", result, "≤ 25 s", compiling_s <= 25)


def growth(folder: Path) -> Iterator[Row]:
    """Ten times the work should take at most ten times as long, and a longer trace no more memory."""
    small, large = (fresh(folder, "analyze", synthetic.capture(folder, packets)) for packets in (5_000_000, 50_000_000))
    yield within("analyze, 50M packets", large, "5M", small, 10)
    yield under("the same", large, most_mb=3000)
    short, long = (fresh(folder, "analyze", synthetic.zeek_log(folder, rows)) for rows in (2_000_000, 20_000_000))
    yield within("analyze, a Zeek log of 20M rows", long, "2M rows", short, 10)
    devices = tomllib.loads(find_world(folder, "home-1").text)["devices"]

    def world(copies: int, windows: int) -> Timing:
        many = [
            device | {"name": f"{copy}-{device['name']}", "cliques": [each + 4 * copy for each in device["cliques"]]}
            for copy in range(copies)
            for device in devices
        ]
        sized = {"extends": "home-1", "windows": windows, "devices": many, "incidents": []}
        (folder / "sized.toml").write_text(tomli_w.dumps(sized))
        return fresh(folder, "run", "--world", folder / "sized.toml")

    yield within("a world of 40 hours", world(1, 576_000), "4 hours", world(1, 57_600), 10)
    few, more, most = (world(copies, 3600) for copies in (1, 10, 100))
    yield within("a world of 640 flows, 15 minutes", more, "64 flows", few, 10)
    yield within("a world of 6,400 flows", most, "640 flows", more, 10)
    yield under("the same", most, most_mb=2000)


def parallel(folder: Path) -> Iterator[Row]:
    seeds = [word for seed in range(6) for word in ("--seed", seed)]
    alone = fresh(folder, "run", *seeds, one_core=True)
    yield faster(
        "home-1, six seeds, two workers",
        fresh(folder, "run", *seeds, "--workers", 2),
        "one, held to one core",
        alone,
        1.6,
    )


def reproduction(folder: Path) -> Iterator[Row]:
    yield under("reproduce --quick", fresh(folder, "reproduce", "--quick"), 180)
    named = [word for world in HOME_FAMILY for word in ("--world", world)]
    main = fresh(folder, "run", *named, "--workers", 2, "--set", "detectors=nos,kitnet,autoencoder,tinygru")
    yield under("seven worlds, four detectors (memory of a worker)", main, 1200, 4000)
