"""`sweep`, as a researcher types it."""

from pathlib import Path

import polars as pl
import pytest
from scipy import stats

import nosgate
from nosgate.paper.worlds.catalogue import shipped_world
from nosgate.paper.worlds.spec import parse_world
from nosgate.paper.worlds.variants import variant_of
from nosgate.store.partition import Partition


def test_every_variant_is_kept_shares_its_stages_and_equals_a_run_of_its_own(cli, tmp_path):
    arguments = ("sweep", "--world", "tiny", "--vary", "gate.weight=0.25,0.5", "--seed", 0, "--seed", 1)
    result = cli.json(*arguments, "-o", tmp_path / "out.csv")
    assert [cli.err.count(f" {stage:<10} built") for stage in ("traces", "scores", "gates", "replay")] == [2, 2, 2, 4]
    table = pl.read_csv(tmp_path / "out.csv")
    assert table.select("world", "seed", "gate.weight", "detector").rows() == [
        ("tiny", seed, weight, "nos") for weight in (0.25, 0.5) for seed in (0, 1)
    ]
    [alone] = nosgate.run("tiny", 1, settings={"gate.weight": 0.25}, data=tmp_path / "alone")
    tails_ms = [row["p999_ms"] for row in alone["queue_metrics"] if row["gating"] == "nos"]
    assert table.select("p999_ms", "collateral_p999_ms").row(1) == tuple(tails_ms)

    assert cli.rows("SELECT DISTINCT world, key, value FROM worlds.settings WHERE is_changed ORDER BY ALL") == [
        {"world": f"tiny@gate.weight={weight}", "key": "gate.weight", "value": weight} for weight in ("0.25", "0.5")
    ]
    assert cli.json("audit", "tiny@gate.weight=0.5", "--seed", 1)["queue"]["weight"] == 0.5
    first, second = (Partition(cli.data, "worlds", name).published_tables() for name in table["variant"].unique())
    assert first["scores"].samefile(second["scores"])

    paired = stats.ttest_rel(table["p999_ms"][2:], table["p999_ms"][:2]).confidence_interval()
    assert [result["summary"][1][f"p999_ms_less_first_{end}"] for end in ("low", "high")] == pytest.approx(list(paired))
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")
    assert "paired by world and seed" in cli(*arguments).out
    assert "built" not in cli.err


def test_workers_build_a_shared_stage_once_and_a_key_of_the_world_changes_the_world(cli):
    varied = ("--vary", "incidents.load_factor=2", "--vary", "gate.k=2,4", "--set", "detectors=nos,ewma")
    runs = cli.json("sweep", "--world", "tiny", *varied, "--workers", 2)["runs"]
    assert [(run["gate.k"], run["detector"]) for run in runs] == [(2, "nos"), (2, "ewma"), (4, "nos"), (4, "ewma")]
    assert cli.rows("SELECT DISTINCT load_factor FROM worlds.budgets") == [{"load_factor": 2}]
    compared = cli.json("audit", runs[0]["variant"], "--against", runs[2]["variant"])
    assert (compared["settings"], compared["world_keys"]) == ({"gate.k": [2, 4]}, {})
    assert len({path.stat().st_ino for path in cli.data.rglob("features.parquet")}) == 1


@pytest.mark.parametrize(
    ("point", "read", "expected"),
    [
        ({"contention.link_bps": "2e6"}, lambda world: world.contention.link_bps, 2e6),
        ({"incidents.1.duration_s": "30"}, lambda world: [each.duration_s for each in world.incidents], [60, 30, 60]),
        ({"incidents.*.duration_s": "30"}, lambda world: [each.duration_s for each in world.incidents], [30] * 3),
        ({"devices.tv-1.scale": "2"}, lambda world: [each.scale for each in world.devices], [1] * 7 + [2]),
        ({"classes.tv.stream.process": "poisson"}, lambda world: world.classes["tv"]["stream"].process, "poisson"),
        ({"classes.tv.stream.tls_every_s": "none"}, lambda world: world.classes["tv"]["stream"].tls_every_s, None),
    ],
)
def test_a_key_of_the_world_file_is_found(point, read, expected):
    assert read(parse_world(variant_of(shipped_world("tiny"), point, {}).traffic, "")) == expected


def test_variants_that_differ_have_different_names_and_keep_the_worlds_settings():
    world = shipped_world("tiny-paper")
    variants = [
        variant_of(world, point, given)
        for point in ({"gate.k": "2"}, {"network.allow": "10.0.0.0/8"}, {"network.allow": "10.0.0.0/9"})
        for given in ({}, {"gate.m": 6}, {"gate.m": 7})
    ]
    assert len({Partition(Path(), "worlds", variant.name) for variant in variants}) == 9
    assert {variant.settings["gate.quarantine_s"] for variant in variants} == {30}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "gate.wieght=1"], "nearest is 'gate.weight'"),
        (["--vary", "contention.link=1"], "nearest is 'contention.link_bps'"),
        (["--vary", "gate.k"], "KEY=V1,V2"),
        (["--vary", "gate.k=1,,2"], "KEY=V1,V2"),
        (["--vary", "gate.k=2,9"], "exceeds m"),
        (["--vary", "windows=4800,soon"], "windows = 'soon'"),
        (["--vary", "gate.k=2", "--vary", "gate.k=3"], "varied twice"),
        (["--vary", "gate.k=2", "--set", "gate.k=3"], "both varied and set"),
        (["--vary", "incidents.load_factor=2,3", "--set", "budget.load_factor=4"], "overrides"),
        (["--world", "tiny-paper", "--vary", "gate.k=9"], "same contention.seed"),
        (["--vary", "ewma.smoothing=0.1,0.5"], "--set detectors=ewma"),
        (["--vary", "gate.k=2", "--set", "contention.link_bps=1"], "key of a world file"),
        (["--vary", "gate.k=2", "-o", "out.xlsx"], ".csv"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(cli, arguments, message):
    assert message in cli("sweep", "--world", "tiny", *arguments, code=2).err
    assert not cli.data.exists()
