"""Lineage: tampering is named, exactly the right stages are rebuilt, and nothing runs on stale input."""

import hashlib
import json
import shutil

import dagster as dg
import pytest
from crafted import T0_US, chatter, flood, pcap

from nosgate.pipelines.definitions import defs
from nosgate.pipelines.partitions import key_of
from nosgate.pipelines.storage import open_instance
from nosgate.stages.graph import STAGES
from nosgate.store.partition import Partition

WORLD_TABLES = [table for stage in STAGES["worlds"] if not stage.is_study for table in stage.makes]
RESPONSE = ["gates", "replay", "metrics"]


@pytest.fixture
def tiny(cli, tiny_data):
    shutil.copytree(tiny_data, cli.data)
    return Partition(cli.data, "worlds", "tiny")


def rebuilt_by(cli, partition, *arguments):
    def births():
        return {
            name: (partition.folder / stage["folder"]).stat().st_ino
            for name, stage in partition.published()["stages"].items()
        }

    before = births()
    cli("run", "--world", "tiny", *arguments)
    return [name for name, inode in births().items() if before[name] != inode]


def test_an_audit_tells_each_incidents_story_and_survives_recomputing(cli, tiny):
    result = cli.json("audit", "tiny", "--recompute")
    assert {(row["status"], row["recomputed"]) for row in result["tables"]} == {("ok", "same")}
    story = result["incidents"][0]
    assert story["remeasured"]["bytes"] == story["achieved"]["bytes"] >= story["asked"]["r_min_bytes"]
    assert story["responses"][0]["gates_us"]
    assert all(
        word in cli("audit", "tiny", "--seed", 0).out
        for word in ("asked", "remeasured", "first alarm", "change p99.9", "passed")
    )
    assert "Stored: 0" in cli("audit", "tiny", "--seed", 3, code=2).err
    assert "nearest is 'tiny'" in cli("audit", "tin", code=2).err


def test_an_audit_explains_the_queue_figures_as_the_stored_delays_do(cli, tiny):
    result = cli.json("audit", "tiny")
    links = {"clique 0": 1e6, "clique 1": 1e6}
    assert [result["queue"][key] for key in ("weight", "quarantine_s", "link_bps", "buffer_ms")] == [
        1 / 16,
        10,
        links,
        None,
    ]
    waits = "FROM delays NATURAL JOIN packets NATURAL JOIN flows WHERE trace = 'attack' AND gating = 'nos'"

    for story in result["incidents"]:
        own = story["achieved"]
        link = f"(SELECT clique FROM flows WHERE flow_id = {own['flow_id']})"
        [expected] = cli.rows(
            f"SELECT avg(delay_us) / 1000 AS mean_ms, quantile_cont(delay_us, 0.999) / 1000 AS p999_ms {waits} "
            f"AND NOT malicious AND clique = {link} AND ts_us >= {own['start_us']} AND ts_us < {own['end_us']}"
        )
        [told] = (row for row in story["delays"] if (row["gating"], row["population"]) == ("nos", "collateral"))
        assert {name: told[name] for name in expected} == pytest.approx(expected)

    [tail] = (tail for tail in result["tails"] if (tail["gating"], tail["population"]) == ("nos", "all"))
    beyond = f"{waits} AND ts_us >= 840e6 AND delay_us > {1000 * tail['p999_ms']}"
    by_flow = {row["flow_id"]: row["n"] for row in cli.rows(f"SELECT flow_id, count(*) AS n {beyond} GROUP BY ALL")}
    assert tail["packets"] == sum(by_flow.values()) > 0
    assert [flow["packets"] for flow in tail["flows"]] == sorted(by_flow.values(), reverse=True)[:5]
    assert all(by_flow[flow["flow_id"]] == flow["packets"] for flow in tail["flows"])

    gates = cli.rows("FROM gates WHERE trace = 'attack' AND quantile = 0.999 AND end_us > 840e6")
    attacks = [story["achieved"] for story in result["incidents"]]
    true_gates = sum(
        any(
            g["flow_id"] == a["flow_id"] and g["start_us"] < a["end_us"] and g["end_us"] > a["start_us"]
            for a in attacks
        )
        for g in gates
    )
    assert [(row["true_gates"], row["false_gates"]) for row in result["gates"]] == [
        (true_gates, len(gates) - true_gates)
    ]
    assert all(
        word in cli("audit", "tiny").out for word in ("ω₋ = 0.0625", "T_g = 10 s", "1 Mb/s", "false gates", "The tail")
    )


@pytest.mark.parametrize("table", WORLD_TABLES)
def test_a_changed_or_missing_table_is_named(cli, tiny, table):
    path = tiny.published_tables()[table]
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert f"{table} is changed" in cli("audit", "tiny", code=1).err
    path.unlink()
    assert [problem.split()[:3] for problem in cli.json("audit", "tiny", code=1)["problems"]] == [
        [table, "is", "missing:"]
    ]


def test_a_forged_manifest_leaves_the_next_table_stale_and_a_forged_last_one_fails_recomputing(cli, tiny):
    def forge(stage, table):
        run, path = tiny.published(), tiny.published_tables()[table]
        path.write_bytes(path.read_bytes().replace(b"parquet-cpp", b"parquet-CPP"))
        run["stages"][stage]["outputs"][table]["sha256"] = hashlib.sha256(path.read_bytes()).hexdigest()
        (tiny.folder / "current.json").write_text(json.dumps(run))
        path.with_name("manifest.json").write_text(json.dumps(run["stages"][stage]))

    forge("metrics", "queue_metrics")
    assert "queue_metrics comes out differently" in cli("audit", "tiny", "--recompute", code=1).err
    forge("alarms", "alarm_runs")
    assert "gates is stale" in cli("audit", "tiny", code=1).err


def test_a_run_mends_a_damaged_table_and_nothing_else(cli, tiny):
    tiny.published_tables()["features"].write_bytes(b"damaged")
    assert rebuilt_by(cli, tiny) == ["features"]
    cli("audit", "tiny")


@pytest.mark.parametrize(
    ("setting", "stages"),
    [
        ("gate.k=3", []),
        ("gate.k=4", RESPONSE),
        ("gate.weight=0.5", RESPONSE[1:]),
        ("queue.buffer_ms=50", RESPONSE[1:]),
        ("calibration.quantile=0.995", ["thresholds", "alarms", *RESPONSE]),
        ("nos.r=0.1", ["scores", "thresholds", "alarms", *RESPONSE]),
        ("input.timezone=Europe/Prague", []),
    ],
)
def test_a_setting_rebuilds_exactly_the_stages_that_read_it_and_those_below(cli, tiny, setting, stages):
    assert rebuilt_by(cli, tiny, "--set", setting) == stages


def test_two_runs_are_compared(cli, tiny):
    cli("run", "--world", "tiny", "--set", "gate.k=1")
    result = cli.json("audit", "tiny", "--against", "previous")
    assert (result["settings"], result["different_tables"]["gates"]) == ({"gate.k": [1, 3]}, ["gate.k"])
    assert result["different_tables"]["delays"] == ["gates"]
    assert "scores" in result["same_tables"]


@pytest.mark.parametrize("fault", ["other settings", "damage"])
@pytest.mark.through_dagster
def test_a_later_run_of_one_asset_refuses_a_stale_input(cli, tiny, monkeypatch, fault):
    monkeypatch.setenv("NOSGATE_DATA", str(cli.data))
    config, before = {"gate": {"k": 4}, "nos": {"g": 0.01 * (fault == "other settings")}}, tiny.published()
    if fault == "damage":
        tiny.published_tables()["alarm_runs"].write_bytes(b"damaged")
    with open_instance(cli.data) as instance, pytest.raises(dg.Failure, match="needs alarm_runs"):
        defs.resolve_job_def("run_world").execute_in_process(
            {"resources": {"nosgate": {"config": config}}},
            instance,
            key_of(tiny),
            asset_selection=[dg.AssetKey(["worlds", "gates"])],
        )
    assert tiny.published() == before


def test_a_capture_is_audited_from_its_own_hash(cli, tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap(sorted(chatter(200) + flood(T0_US + 150 * 10**6, 2))))
    cli("analyze", tmp_path / "a.pcap")
    assert "unanswered packets" in cli("audit", "a", "--recompute").out
    (tmp_path / "a.pcap").write_bytes(pcap(chatter(1)))
    assert "a.pcap has changed" in cli("audit", "a", code=1).err
    (tmp_path / "a.pcap").unlink()
    assert "no longer there" in cli("audit", "a").out


def test_pruning_keeps_the_results_and_a_run_brings_the_rest_back(cli, tiny):
    [before], metrics = cli.json("list")["stored"], cli.rows("FROM worlds.queue_metrics")
    assert cli.json("prune")["freed_bytes"] == pytest.approx(before["prunable_bytes"], abs=200)
    assert (cli.rows("FROM worlds.features"), cli.rows("FROM worlds.queue_metrics")) == ([], metrics)
    assert "pruned" in cli("audit", "tiny").out
    assert "pruned" in cli("list").out
    assert rebuilt_by(cli, tiny) == ["traces", "features", "scores", "replay"]
    assert cli.json("list")["stored"][0]["state"] == "whole"


@pytest.mark.parametrize("command", [("run", "--world", "tiny"), ("sql", "FROM flows"), ("audit", "tiny"), ("list",)])
@pytest.mark.parametrize("file", ["format.json", "worlds/world=tiny/seed=0/current.json"])
def test_data_of_a_newer_format_is_refused(cli, tiny, command, file):
    path = cli.data / file
    path.write_text(before := json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    assert "Upgrade nosgate" in cli(*command, code=2).err
    assert path.read_text() == before
