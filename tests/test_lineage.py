"""Column lineage is what a stage read, and nothing else can change its tables."""

import dataclasses
import pkgutil

import dagster as dg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from crafted import T0_US, chatter, flood, pcap

import nosgate
from nosgate.assets.lineage import column_lineage
from nosgate.pipelines.storage import open_instance
from nosgate.settings.model import Settings
from nosgate.stages.reads import Query, columns_scanned, every_column
from nosgate.stages.sources import plan_of
from nosgate.stages.stage import Work
from nosgate.store.files import hash_file
from nosgate.store.partition import Partition
from nosgate.tables import TABLES


@pytest.fixture
def work(tmp_path):
    paths = {table: tmp_path / f"{table}.parquet" for table in ("flows", "packets", "incidents", "gates", "scores")}
    for table in ("flows", "packets", "incidents"):
        pq.write_table(TABLES[table].arrow_schema.empty_table(), paths[table])
    return Work(Partition(tmp_path, "worlds", "any"), Settings(), {}, paths, tmp_path, str)


def test_each_way_to_read_is_noted_until_the_table_is_written(work):
    inputs = ("flows", "packets", "incidents")
    work.read("flows", ("clique", "flow_id"))
    work.chunks("packets", ("size",), trace="benign")
    assert "incidents" in work.paths
    work.write("gates", [])
    work.query("select_oracle_gates", {"incidents": TABLES["incidents"].arrow_schema.empty_table()})
    work.write("scores", [])
    assert work.reads.behind("gates", inputs) == {"flows": ["flow_id", "clique"], "packets": ["trace", "size"]}
    assert work.reads.behind("scores", ("flows", "incidents")) == {
        "flows": ["flow_id", "clique", "device_ip", "device_id"]
    }


def test_taking_a_path_counts_as_reading_the_whole_table(work):
    pq.read_table(work.paths["flows"], columns=["flow_id"])
    assert work.reads.behind("gates", ("flows", "packets")) == every_column(["flows"])


@pytest.mark.parametrize(
    ("text", "flows", "packets"),
    [
        ("SELECT proto FROM flows WHERE src_port > 5 ORDER BY dst_port", "proto src_port dst_port", ""),
        ("WITH own AS (FROM flows) SELECT size FROM own JOIN packets USING (flow_id)", "flow_id", "flow_id size"),
        (
            "SELECT proto FROM flows NATURAL JOIN packets",
            "proto flow_id device_id clique_id",
            "flow_id device_id clique_id",
        ),
        ("SELECT proto FROM flows WHERE EXISTS (FROM packets WHERE window_of(ts_us) = bytes)", "proto bytes", "ts_us"),
        ("SELECT size FROM packets WHERE false AND malicious", "", "size malicious"),
        ("SELECT COLUMNS('.*_port') FROM flows", "src_port dst_port", ""),
        ("SELECT count(*) FROM flows", "flow_id", ""),
    ],
)
def test_a_querys_columns_come_from_its_plan(text, flows, packets):
    scanned = columns_scanned(Query(text, ("flows", "packets"), {}, {}))
    assert [set(scanned.get(table, ())) for table in ("flows", "packets")] == [set(flows.split()), set(packets.split())]


def test_a_query_that_cannot_be_planned_may_have_read_everything():
    assert columns_scanned(Query("FROM gone", ("flows",), {}, {})) == every_column(["flows"])


def sources(lineage, column):
    return {f"{source.asset_key.path[-1]}.{source.column_name}" for source in lineage.deps_by_column[column]}


def test_a_table_that_was_made_without_reading_gets_every_column_of_its_inputs():
    lineage = column_lineage("worlds", "timeline", {"inputs": {"flows": "its hash"}, "columns_read": {"timeline": {}}})
    assert sources(lineage, "end_window") == {f"flows.{column.name}" for column in TABLES["flows"].columns}


def test_the_ui_is_given_the_lineage_of_each_materialisation(tiny_data):
    with open_instance(tiny_data) as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey(["worlds", "features"]))
    lineage = event.asset_materialization.metadata["dagster/column_lineage"].value
    assert {"packets.size", "contention.weight", "flows.clique_id"} <= sources(lineage, "q")
    assert sources(lineage, "dns_q") - sources(lineage, "q") == {"packets.dns_query"}
    assert "packets.malicious" not in sources(lineage, "q")


def keep_only(columns, source, target):
    """Copy a table chunk by chunk, with nulls in all its other columns."""
    with pq.ParquetFile(source) as file, pq.ParquetWriter(target, file.schema_arrow) as writer:
        writer.add_key_value_metadata(file.metadata.metadata)
        for chunk in map(file.read_row_group, range(file.num_row_groups)):
            kept = [
                chunk[each.name] if each.name in columns else pa.nulls(len(chunk), each.type) for each in chunk.schema
            ]
            writer.write_table(pa.table(kept, schema=chunk.schema))


def assert_that_unread_columns_change_nothing(partition, scratch):
    plan = plan_of(partition, {})
    for stage in (stage for stage in plan.wanted if stage.needs):
        manifest, folder = plan.stored(stage), scratch / stage.name
        folder.mkdir()
        whole = plan.work(stage, folder)
        paths = {table: folder / f"{table}.parquet" for table in whole.paths}
        for table in stage.needs:
            read = {name for own in manifest["columns_read"].values() for name in own.get(table, ())}
            keep_only(read, whole.paths[table], paths[table])
        pkgutil.resolve_name(f"nosgate.{stage.builder}")(dataclasses.replace(whole, paths=paths))
        for table, output in manifest["outputs"].items():
            assert hash_file(paths[table]) == output["sha256"], table


def test_every_stage_of_a_world_gives_the_same_bytes_from_its_lineage_alone(tiny_data, tmp_path):
    assert_that_unread_columns_change_nothing(Partition(tiny_data, "worlds", "tiny"), tmp_path)


@pytest.mark.slow
def test_every_stage_of_a_capture_gives_the_same_bytes_from_its_lineage_alone(tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap(sorted(chatter(400) + flood(T0_US + 350 * 10**6, 4))))
    (tmp_path / "labels.csv").write_text("address,start,end\n192.168.1.10,1700000350,1700000354\n")
    nosgate.analyze(tmp_path / "a.pcap", labels=tmp_path / "labels.csv", data=tmp_path / "data")
    assert_that_unread_columns_change_nothing(Partition(tmp_path / "data", "corpus", "a"), tmp_path)
