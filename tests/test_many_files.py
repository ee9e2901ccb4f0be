"""Many small files read as if each were read alone, and what is said of them is said once."""

import gzip
import shutil

import polars as pl
import pytest
from crafted_logs import DEVICE, PEER, START_S, conn, zeek

from nosgate.basics.errors import InputError
from nosgate.read import delimited, jsonlines, lines
from nosgate.read.files import NoTraffic, read_files
from nosgate.read.name_logs import NameLogs
from nosgate.read.paths import expand
from nosgate.read.tally import Tally
from nosgate.settings.model import Input

HEADER, ENDS = "ts,sa,sp,da,dp,pr,ipkt,ibyt\n", f"{DEVICE},1,{PEER},2,6,1,60\n"
WEIRD = zeek("weird", [{"ts": START_S, "name": "bad_checksum"}])


@pytest.fixture
def folder(tmp_path):
    def written(files):
        for name, text in files.items():
            (path := tmp_path / "logs" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
        return tmp_path / "logs"

    return written


def read(*paths, name_logs=None):
    tally = Tally()
    return [pl.DataFrame(chunk) for chunk in read_files(expand(paths), Input(), tally, name_logs)], tally


def hours(count, as_json):
    for hour in range(count):
        rows = [conn(3600 * hour + n + 0.5, port=1000 + hour, service=53) for n in range(3)]
        asked = {key: value for key, value in rows[0].items() if key.startswith(("ts", "id."))} | {
            "query": f"{hour}.example"
        }
        yield f"{hour}/conn.log.gz", zeek("conn", rows, as_json).removesuffix("\n" * (hour % 2))
        yield f"{hour}/dns.log.gz", zeek("dns", [asked], as_json)


@pytest.mark.parametrize("as_json", [False, True])
def test_logs_with_one_header_are_parsed_at_once_and_each_keeps_its_rows_and_span(folder, monkeypatch, as_json):
    logs, calls = folder(dict(hours(5, as_json))), []
    alone = [read(path) for path in sorted(logs.glob("*/conn.log.gz"))]
    module, name = (jsonlines, "read_objects") if as_json else (delimited, "read_rows")
    parse = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or parse(*given))
    chunks, tally = read(logs, name_logs=(names := NameLogs()))
    assert len(calls) == 2
    assert [chunk.drop("file_number").rows() for chunk in chunks] == [
        own.drop("file_number").rows() for [own], _ in alone
    ]
    assert tally.spans_us == {name: span for _, own in alone for name, span in own.spans_us.items()}
    assert [tally.files[chunk["file_number"].unique().item()] for chunk in chunks] == list(tally.spans_us)
    assert names.as_read()["dns"]["name"].to_pylist() == [f"{hour}.example" for hour in range(5)]
    assert (tally.records, tally.warnings) == (15, [])

    monkeypatch.setattr(lines, "BLOCK_BYTES", 1000)  # what waits is bounded
    assert pl.concat(read(logs)[0]).equals(pl.concat(chunks)) and len(calls) > 4


def test_files_that_spell_their_times_differently_are_not_joined(folder):
    times = ["1699972200", "1699972200000", '"1699972200,0"', "1699972200.0", "14/11/2023 14:30", "11/14/2023 14:30"]
    chunks, _ = read(folder({f"{n}.csv": f"{HEADER}{ts},{ENDS}" for n, ts in enumerate(times)}))
    assert pl.concat(chunks)["ts_us"].to_list() == [1_699_972_200_000_000] * len(times)


def test_a_fault_in_joined_files_names_its_own_file_and_line(folder):
    good = f"{HEADER}2023-11-14 14:30:00Z,{ENDS}"
    logs = folder({"a.csv": good, "b.csv": f"Title\n{good}never,{ENDS}", "c.csv": good + "2023-11-14", "d.csv": good})
    tally = read(logs)[1]
    assert (tally.records, tally.skipped) == (6, {"unreadable time": 1, "cut off at the end of the file": 1})
    assert sorted(warning.partition(": ")[0] for warning in tally.warnings) == [
        f"{logs}/b.csv, line 4",
        f"{logs}/c.csv, line 3",
    ]
    with pytest.raises(InputError, match=r"c\.csv names the time zone"):
        read(folder({"c.csv": good.replace("Z", " IST")}))


def test_a_warning_that_holds_for_many_files_is_given_once(folder):
    files = {f"{n}.csv": f"{HEADER}2023-11-14 14:30:0{n}{'Z' * (n < 2)},{ENDS}" for n in range(5)}
    logs = folder(files)
    assert read(logs)[1].warnings == [
        f"Times in {logs}/2.csv name no zone, and are read as UTC (input.timezone). "
        f"Likewise in 2 more files: {logs}/3.csv, {logs}/4.csv."
    ]


@pytest.mark.parametrize("is_zipped", [False, True])
def test_files_without_traffic_are_summed_up_unless_they_look_like_traffic_or_are_zeeks(folder, is_zipped):
    files = {"conn.log": zeek("conn", [conn(0)]), "conn.1.log": "no header\n", "README": "Notes\n", "stderr.log": ""}
    files |= {f"weird.{n}.log.gz": WEIRD for n in range(9)} | {f"notes.{n}.txt": "Notes\n" for n in range(3)}
    logs = folder(files | {"stats.log": '{"ts":1700000000.5,"peer":"zeek"}\n'})
    given = shutil.make_archive(str(logs), "zip", logs) if is_zipped else logs
    tally = read(given)[1]
    assert tally.warnings == [
        f"Passed over: {given}/conn.1.log is no capture, and has no header that nosgate knows.",
        "Passed over 4 files that hold no traffic: notes (3), README (1).",
    ]
    assert tally.document()["passed_over"] == 16
    assert all(file.cause.startswith(file.name) for file in tally.passed_over)


def test_zeeks_other_logs_are_named_if_there_is_nothing_else(folder):
    with pytest.raises(NoTraffic, match=r"Passed over 2 files that hold no traffic: weird \(2\)"):
        read(folder({"weird.1.log": WEIRD, "weird.2.log": WEIRD}))
