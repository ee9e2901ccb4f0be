"""`run` and `sql`, as a user types them. The tests marked `quick` share the one whole run that `--quick` keeps."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import nosgate
from nosgate.paper.features import FEATURES
from nosgate.paper.worlds.catalogue import find_world
from nosgate.store.partition import Partition


def frame(data, sql):
    return pl.DataFrame(nosgate.query(sql, data=data))


def output_hashes(data, name="tiny", seed=0):
    stages = Partition(data, "worlds", name, seed).published()["stages"].values()
    return {table: output["sha256"] for stage in stages for table, output in stage["outputs"].items()}


def test_the_same_world_and_seed_give_the_same_bytes_and_another_seed_does_not(cli, tiny_data):
    assert "3 of 3 attacks feasible" in cli("run", "--world", "tiny", "--seed", 0, "--seed", 1).out
    assert output_hashes(cli.data) == output_hashes(tiny_data)
    assert output_hashes(cli.data, seed=1)["packets"] != output_hashes(tiny_data)["packets"]
    assert output_hashes(cli.data, seed=1)["contention"] == output_hashes(tiny_data)["contention"]


@pytest.mark.quick
def test_the_grid_is_dense_and_every_feature_varies(tiny_data):
    features = frame(tiny_data, "FROM worlds.features")
    assert len(features) == 2 * 16 * 4800
    assert all(features[feature.name].n_unique() > 1 for feature in FEATURES)


@pytest.mark.quick
def test_thresholds_and_alarms_follow_from_the_stored_scores(tiny_data):
    scores = frame(tiny_data, "FROM worlds.scores")
    ranked = pl.col("score").sort().get(2878 - 1)  # ⌈0.999 × 2880⌉
    thresholds = (
        scores.filter(pl.col("window_id") < 2880, trace="benign")
        .group_by("flow_id")
        .agg(threshold=ranked)
        .sort("flow_id")
    )
    assert thresholds.equals(
        frame(tiny_data, "SELECT flow_id, threshold FROM worlds.thresholds WHERE quantile = 0.999")
    )
    alarms = scores.join(thresholds, on="flow_id").filter(
        pl.col("window_id") >= 2880, pl.col("score") > pl.col("threshold")
    )
    stored = frame(tiny_data, "SELECT trace, window_id, flow_id FROM worlds.alarms WHERE quantile = 0.999 ORDER BY ALL")
    assert stored.equals(alarms.select(stored.columns).sort(stored.columns))


@pytest.mark.quick
def test_metrics_follow_from_the_stored_tables(tiny_data):
    tested = frame(tiny_data, "FROM delays NATURAL JOIN packets WHERE trace = 'attack' AND ts_us >= 840000000")
    for row in frame(tiny_data, "FROM worlds.queue_metrics WHERE gating IN ('none', 'nos')").to_dicts():
        delays_ms = (
            tested.filter(~pl.col("malicious") | (row["population"] == "all"), gating=row["gating"])["delay_us"] / 1000
        )
        assert [row["mean_ms"], row["p99_ms"], row["p999_ms"]] == pytest.approx(
            [delays_ms.mean(), *np.quantile(delays_ms, [0.99, 0.999])]
        )
    incidents = frame(tiny_data, "SELECT flow_id, start_us, end_us FROM worlds.incidents").rows()
    for row in frame(tiny_data, "FROM worlds.detection_metrics").to_dicts():
        alarms = frame(
            tiny_data, f"SELECT *, window_id * 250000 AS start_us FROM alarms WHERE quantile = {row['quantile']}"
        )
        gates = frame(tiny_data, f"FROM gates WHERE quantile = {row['quantile']}")

        def waits_s(events, trace):
            firsts = [
                (
                    events.filter(pl.col("start_us").is_between(start, end - 1), trace=trace, flow_id=flow)["start_us"]
                    - start
                ).min()
                for flow, start, end in incidents
            ]
            return [first / 1e6 for first in firsts if first is not None]

        tested_benign = (pl.col("trace") == "benign") & (pl.col("start_us") >= 840e6)
        expected = {
            "false_positive_rate": len(alarms.filter(tested_benign)) / (16 * 1440),
            "false_gates_per_device_day": len(gates.filter(tested_benign)) / (8 * 360 / 86_400),
            "recall": len(waits_s(alarms, "attack")) / 3,
            "placebo_recall": len(waits_s(alarms, "benign")) / 3,
            "actionable_recall": len(waits_s(gates, "attack")) / 3,
            "placebo_actionable_recall": len(waits_s(gates, "benign")) / 3,
            "median_ttd_s": np.median(waits_s(alarms, "attack")),
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_a_users_world_file_and_config_run_and_the_world_keeps_its_id(cli, tmp_path):
    text = find_world(tmp_path, "tiny")[1]
    (tmp_path / "my world.toml").write_text(
        "\ufeff" + text[: text.index("[[incidents]]")].replace("4800", "800"), newline="\r\n"
    )
    (tmp_path / "settings.toml").write_text(
        'detectors = "nos"\n[nos]\ng = 0.5\nlambda = 0.4\n[features]\ncontract = "timing"\n'
    )
    [result] = cli.json(
        "run", "--world", tmp_path / "my world.toml", "--config", tmp_path / "settings.toml", "--set", "nos.g=2"
    )["runs"]
    assert (result["world"], result["contract"], result["incidents"]) == ("my world", "timing", [])
    assert (result["settings"]["nos.g"], result["settings"]["nos.lambda"]) == (2, 0.4)
    assert "stability check" in cli.err
    assert cli.rows("SELECT DISTINCT world FROM worlds.flows") == [{"world": "my world"}]
    cli("run", "--world", "my world")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--world", "hom-3"], "nearest is 'home-3'"),
        (["--world", "absent.toml"], "No such file"),
        (["--set", "gate.kk=2"], "nearest is 'gate.k'"),
        (["--set", "gate.k"], "KEY=VALUE"),
        (["--set", "gate.k=9"], "exceeds m"),
        (["--set", "calibration.quantile=1.5"], "less than 1"),
        (["--set", "nos.g=nan"], "finite"),
        (["--set", "nos.beta=5"], "without bound"),
        (["--set", "calibration.burn_in=soon"], "such as 90s"),
        (["--set", "calibration.burn_in=6h"], "must leave some"),
        (["--set", "features.contract=time"], "'timing'"),
        (["--set", "detectors=nos,kitnt"], "nearest is 'kitnet'"),
        (["--set", "network.allow=192.168.1.300"], "no address"),
        (["--set", "input.timezone=Mars"], "IANA"),
        (["--set", "queue.buffer_ms=0"], "greater than 0"),
        (["--set", "queue.buffer_ms=nan"], "greater than 0"),
        (["--seed", "-1"], "from 0"),
    ],
)
def test_bad_input_exits_2_with_the_cause_and_the_nearest_choice(cli, arguments, message):
    assert message in cli("run", "--world", "tiny", *arguments, code=2).err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('class = "camera"', 'class = "camra"', "nearest is 'camera'"),
        ('flow = "audio"', 'flow = "audo"', "nearest is 'speaker-1/audio'"),
        ("rate_pps = 12.0", "rate_pp = 12.0", "rate_pp = 12.0: no such key"),
        ("format_version = 1", "format_version = 2", "Upgrade nosgate"),
        ("windows = 4800", "windows = ", "not valid TOML"),
        ('device = "speaker-1"\nflow = "audio"', 'device = "sensor-1"\nflow = "telemetry"', "faster flow"),
    ],
)
def test_a_bad_world_file_is_explained(cli, tmp_path, old, new, message):
    (tmp_path / "w.toml").write_text(find_world(tmp_path, "tiny")[1].replace(old, new))
    assert message in cli("run", "--world", tmp_path / "w.toml", code=2).err


def test_sql_prints_exports_and_keeps_text_as_text(cli, tiny_data, tmp_path):
    cli.data = tiny_data
    assert cli.json("sql", "SELECT count(*) AS n, 1.5 AS d, 'nan'::DOUBLE AS x FROM worlds.flows") == [
        {"n": 16, "d": 1.5, "x": None}
    ]
    assert "\\x1b[2J" in cli("sql", "SELECT chr(27) || '[2J'").out
    cli("sql", "SELECT '=cmd()' AS text, -1 AS n, [1, 2] AS list", "-o", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == 'text,n,list\n\'=cmd(),-1,"[1, 2]"\n'
    cli("sql", "FROM worlds.gates", "-o", tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet").columns[:3] == ["world", "seed", "trace"]
    assert cli.json("sql", "FROM corpus.alerts") == []
    assert "Did you mean" in cli("sql", "FROM worlds.gate", code=2).err


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [(["--help"], "numpy"), (["sql", "SELECT 1"], "dagster"), (["run", "--world", "tiny"], "dagster")],
)
def test_a_command_imports_only_what_it_needs(tiny_data, arguments, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "nosgate", *arguments, "--data", str(tiny_data), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"| {heavy}\n" not in done.stderr.replace("  ", "").replace("|" + heavy, "| " + heavy)
    assert "numba" not in done.stderr
    assert arguments == ["--help"] or json.loads(done.stdout)
