"""Every stage's suite fails on a corrupted table, and a failure blocks what lies below it."""

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from crafted import T0_US, chatter, flood, pcap

import nosgate
from nosgate.checks.suite import check_stage
from nosgate.paper.stages import features
from nosgate.stages.graph import STAGES, maker_of
from nosgate.stages.sources import plan_of
from nosgate.store.parquet import TableWriter, read_chunks
from nosgate.store.partition import Partition
from nosgate.tables import TABLES

FIRST = pl.int_range(pl.len()) == 0


def changed(name, value, where=FIRST):
    return lambda frame: frame.with_columns(
        pl.when(where).then(value).otherwise(name).cast(frame[name].dtype).alias(name)
    )


def dropped(frame):
    return frame[1:]


MALICIOUS = pl.col("malicious")
CORRUPTIONS = [
    ("worlds", "flows", changed("src_port", 70_000), "src_port null or out of range"),
    ("worlds", "contention", changed("weight", pl.col("weight") * 1.05, True), "spectral radius"),
    ("worlds", "contention", dropped, "mirror image"),
    ("worlds", "timeline", changed("test_start", 10**6), "out of order"),
    ("worlds", "budgets", changed("start_us", 0), "in burn-in"),
    ("worlds", "packets", changed("size", 61, FIRST & (pl.col("trace") == "attack")), "differences between the traces"),
    ("worlds", "packets", changed("malicious", True), "labels that differ"),
    ("worlds", "packets", lambda frame: frame.reverse(), "out of order"),
    ("worlds", "packets", changed("size", 60, MALICIOUS), "bytes below R_min"),
    ("worlds", "packets", changed("size", 50_000, MALICIOUS), "added delay above δ_q"),
    ("worlds", "incidents", changed("distortion_s", 0.001), "stored figures that differ"),
    ("worlds", "features", dropped, "incomplete grid"),
    ("worlds", "features", changed("rate", pl.col("rate") + 4), "lost or gained packets"),
    ("worlds", "features", changed("byte_rate", pl.col("byte_rate") + 4), "lost or gained bytes"),
    ("worlds", "features", changed("share", float("nan")), "share null or out of range"),
    ("worlds", "nos_state", dropped, "rows differ"),
    ("worlds", "scores", changed("score", float("inf")), "score null or out of range"),
    ("worlds", "scores", changed("flow_id", 1), "rows differ"),
    ("worlds", "thresholds", changed("threshold", 0), "exceeded by more"),
    ("worlds", "thresholds", dropped, "flows without one"),
    ("worlds", "alarm_runs", changed("start_window", 5), "alarms in burn-in"),
    ("worlds", "gates", changed("end_us", pl.col("start_us") + 1), "shorter than the quarantine"),
    ("worlds", "delays", changed("delay_us", -1), "delay_us null or out of range"),
    ("worlds", "delays", dropped, "lost or gained packets"),
    ("worlds", "delays", changed("delay_us", pl.when(pl.col("packet_id") < 0).then("delay_us")), "drops that the loss"),
    ("worlds", "queue_metrics", changed("p999_ms", 0), "p99.9 below p99"),
    ("worlds", "detection_metrics", changed("recall", 1.5), "recall null or out of range"),
    ("corpus", "input", dropped, "packets lost or gained"),
    ("corpus", "packets", changed("size", 9999), "bytes lost or gained"),
    ("corpus", "flows", dropped, "flows lost or gained"),
    ("corpus", "features", dropped, "lost or gained packets"),
    ("corpus", "progress", dropped, "bytes lost or gained"),
    ("corpus", "progress", changed("last_us", pl.col("last_us") + 10**6), "leave their second"),
    ("corpus", "connections", changed("sent_bytes", 1), "bytes lost or gained"),
    ("corpus", "devices", dropped, "devices lost"),
    ("corpus", "devices", changed("sent_bytes", 1), "differ from those of their peers"),
    ("corpus", "leases", lambda frame: pl.concat([frame, frame]), "overlapping"),
    ("worlds", "connections", dropped, "bytes lost or gained"),
    ("corpus", "findings", changed("end_us", pl.col("start_us")), "empty"),
    ("corpus", "findings", changed("device", pl.lit("nobody")), "unknown devices"),
    ("corpus", "leads", changed("rank", 99), "do not follow the scores"),
    ("corpus", "leads", changed("peer_ip", pl.lit("203.0.113.250")), "never called"),
    ("corpus", "alerts", changed("reason", None), "reason null"),
]


@pytest.fixture(scope="module")
def plans(tiny_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("capture")
    (folder / "a.pcap").write_bytes(pcap(sorted(chatter(400) + flood(T0_US + 350 * 10**6, 4))))
    nosgate.analyze(folder / "a.pcap", data=folder, queues=True)
    partitions = Partition(tiny_data, "worlds", "tiny"), Partition(folder, "corpus", "a")
    return {partition.kind: plan_of(partition, {}) for partition in partitions}


def failures(plan, table, folder, write):
    stage = maker_of(plan.partition.kind, table)
    work = plan.work(stage, folder)
    work.notes = plan.stored(stage)["notes"]
    for name in stage.makes:
        work.paths[name].write_bytes((plan.folder(stage) / f"{name}.parquet").read_bytes())
    write(plan.folder(stage) / f"{table}.parquet", work.paths[table])
    return [check["fact"] for check in check_stage(stage, work) if not check["passed"]]


@pytest.mark.parametrize(("kind", "table", "corrupt", "fact"), CORRUPTIONS)
def test_a_corrupted_table_fails_its_suite(plans, tmp_path, kind, table, corrupt, fact):
    def write(source, target):
        with TableWriter(target, TABLES[table]) as writer:
            for chunk in read_chunks(source):
                writer.write(corrupt(pl.DataFrame(chunk)).to_arrow())

    assert any(fact in failed for failed in failures(plans[kind], table, tmp_path, write))


def test_every_stage_has_a_corruption_above():
    covered = {maker_of(kind, table).name for kind, table, *_ in CORRUPTIONS}
    assert covered == {stage.name for stages in STAGES.values() for stage in stages if not stage.is_study}


def test_a_wrong_schema_fails_and_an_untouched_table_passes(plans, tmp_path):
    def narrowed(source, target):
        table = pq.read_table(source, partitioning=None)
        pq.write_table(table.set_column(0, "first_window", table["first_window"].cast(pa.int32())), target)

    assert failures(plans["worlds"], "timeline", tmp_path, narrowed) == ["columns that differ from the schema"]
    assert failures(plans["worlds"], "timeline", tmp_path, lambda source, target: None) == []


def test_a_failed_check_exits_1_and_nothing_below_it_is_stored(cli, monkeypatch):
    whole = features.feature_chunks
    monkeypatch.setattr(features, "feature_chunks", lambda *given: (chunk[1:] for chunk in whole(*given)))
    assert "incomplete grid" in cli("run", "--world", "tiny", code=1).err
    assert not list(cli.data.rglob("features.parquet")) + list(cli.data.rglob("scores.parquet"))
