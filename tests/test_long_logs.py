"""A log that is worked through in parts and chunks gives what it gives when it is held whole."""

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from crafted_logs import DEVICE, conn, zeek
from logged import decided, judged, read_input
from shared_files import SHARED, needs_shared

from nosgate.basics.errors import InputError
from nosgate.engine.connections import spreading
from nosgate.engine.intake import records as log_intake
from nosgate.paper.stages.tracking import build_traces
from nosgate.store import database


def in_parts(work, monkeypatch, parts):
    """With so little room that time is settled after each part."""
    monkeypatch.setattr(log_intake, "_MOST_HELD_ROWS", 2 * work.rows("log_rows") // parts)
    return decided(work, work.rows("log_rows") // parts).progress


def cut_into_chunks(path, rows):
    table, metadata = pq.read_table(path), pq.read_metadata(path).metadata
    with pq.ParquetWriter(path, table.schema, store_schema=False) as writer:
        writer.write_table(table, row_group_size=rows)
        writer.add_key_value_metadata(metadata)


@pytest.fixture
def log(tmp_path):
    """Long and short calls to many peers, and a search of the LAN that twenty neighbours answer."""
    rows = [conn(n * 0.7, n % 9 * 4.1, peer=f"198.51.100.{n % 23 + 1}", port=40_000 + n) for n in range(120)]
    rows += [conn(30, peer="239.255.255.250", port=51_000, service=1900, proto="udp", back=(0, 0))]
    rows += [conn(30.5, 0, f"192.168.1.{100 + n}", DEVICE, 41_000 + n, 51_000, "udp", back=(0, 0)) for n in range(20)]
    (tmp_path / "conn.log").write_text(zeek("conn", rows))
    return tmp_path / "conn.log"


@pytest.mark.parametrize("parts", [3, 4])
def test_parts_give_the_same_progress_in_whole_seconds(tmp_path, log, monkeypatch, parts):
    work, whole, connections = judged(tmp_path, [log])
    assert len(connections.filter(peer=DEVICE, is_outbound=False)) == 20  # each is known as an answer by the search
    chunks = in_parts(work, monkeypatch, parts)
    assert len(chunks) > 1 and pl.concat(chunks).equals(whole)
    seconds = [chunk["start_us"] // 1_000_000 for chunk in chunks]
    assert sum(each.n_unique() for each in seconds) == pl.concat(seconds).n_unique()


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "benign/ctu-ubuntu-2023-02-20.conn.log.labeled",
        "channels/windows-day-clean.zip",
        "flowlogs/suricata.eve.json",
        "flowlogs/argus-tabs.binetflow",
        "flowlogs/nfstream.csv",
    ],
)
def test_parts_give_the_same_progress_of_real_logs(tmp_path, monkeypatch, name):
    work, whole, _ = judged(tmp_path, [SHARED / "samples" / name])
    assert pl.concat(in_parts(work, monkeypatch, 5)).equals(whole)


def test_flows_that_span_chunks_have_the_same_totals(tmp_path, log, monkeypatch):
    whole, cut = read_input(tmp_path, [log]), read_input(tmp_path, [log])
    build_traces(whole)
    cut_into_chunks(cut.paths["log_rows"], 50)
    monkeypatch.setattr("nosgate.read.spool.CHUNK_ROWS", 100)
    build_traces(cut)
    assert len(list(cut.chunks("flows"))) > 3
    assert cut.read("flows").equals(whole.read("flows"))

    wanted = np.array([200, 3, 3, 0, cut.rows("flows") - 1, 77])
    columns = ("flow_id", "dst_ip")
    assert cut.flows_at(wanted, columns).equals(whole.read("flows", columns).take(wanted))
    assert len(cut.flows_at(np.array([], np.int64), columns)) == 0


def test_records_that_are_cut_coarsely_lose_no_byte_between_parts(tmp_path, log, monkeypatch):
    work, fine, _ = judged(tmp_path, [log])
    monkeypatch.setattr(spreading, "PIECE_BUDGET", 100)
    coarse = pl.concat(in_parts(work, monkeypatch, 8))
    assert len(coarse) < len(fine)
    assert coarse.select("sent_bytes", "received_bytes").sum().equals(fine.select("sent_bytes", "received_bytes").sum())


def test_a_query_that_outgrows_its_memory_is_run_again_with_more(tmp_path, monkeypatch):
    tries = []

    @database.retried_with_more_memory
    def longest(rows):
        with database.connect(tmp_path) as connection:
            tries.append(rows)
            return connection.sql(f"SELECT len(list(range)) FROM range({rows})").fetchall()[0][0]

    monkeypatch.setattr(database, "_THREAD_MEMORY_MB", (5, 500))
    assert (longest(10), len(tries)) == (10, 1)
    assert (longest(5_000_000), len(tries)) == (5_000_000, 3)
    monkeypatch.setattr(database, "_THREAD_MEMORY_MB", (5,))
    with pytest.raises(InputError, match="too little memory"):
        longest(5_000_000)
