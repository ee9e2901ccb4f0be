"""A bad spot in a log costs only its lines, whether the log is read whole or followed as it grows and is rotated."""

import contextlib
import functools
import gzip
import os
import random
import time

import pytest
from crafted_logs import conn, zeek

from nosgate.basics.clock import HOUR_US, machine_us
from nosgate.basics.errors import InputError
from nosgate.engine import state
from nosgate.engine.engine import Engine, stream_settings
from nosgate.engine.intake.clock import UNSET_US
from nosgate.live.keeper import Keeper
from nosgate.live.sources.log_folder import open_log_folder
from nosgate.model.reasons import JUDGED, UNREADABLE_FILE
from nosgate.read.files import read_files
from nosgate.read.lines import MAX_LINE_BYTES, OVERWRITTEN, TOO_LONG
from nosgate.read.paths import expand
from nosgate.read.tally import Tally
from nosgate.settings.model import Input

NOBODY = 65_534
both_forms = pytest.mark.parametrize("as_json", [False, True], ids=["tsv", "json"])


def log(ports, as_json=False, has_header=True):
    """Each row is known by its port."""
    lines = zeek("conn", [conn(port, port=port) for port in ports], as_json).encode().splitlines(keepends=True)
    return b"".join(line for line in lines if has_header or not line.startswith(b"#"))


def ports_in(chunks):
    return [row["src_port"] for chunk in chunks for row in chunk.to_pylist() if not row["is_reply"]]


def look(source, settled_us=UNSET_US, is_last=False):
    if source._looked_at is not None:
        source._looked_at -= 60
    return ports_in(source._read(settled_us, is_last))


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def make_old(path):
    os.utime(path, (time.time() - 86_400,) * 2)


@pytest.fixture
def source(tmp_path):
    with open_log_folder(tmp_path, Input()) as source:
        yield source


@contextlib.contextmanager
def without_access(path):
    """Root may read anything, so it becomes another user meanwhile. Paths must be relative to the test's folder."""
    mode, user = path.stat().st_mode, os.geteuid()
    path.parent.chmod(0o755)
    path.chmod(0)
    os.seteuid(user or NOBODY)
    try:
        yield
    finally:
        os.seteuid(user)
        path.chmod(mode)


@functools.cache
def spots(as_json):
    """What stands between two good lines, and how it is counted."""
    row = log([9], as_json, has_header=False)
    bad_row = "not a JSON object" if as_json else "fewer fields than the header has"
    noise = bytes(random.Random(0).choices(sorted(set(range(256)) - set(b"\r\n\t")), k=4096))
    return {
        "nuls": (bytes(4096), {OVERWRITTEN: 1}),
        "nuls after half a line": (row[:50] + bytes(4096), {OVERWRITTEN: 1}),
        "nuls over two lines": (row[:50] + bytes(4096) + row[50:], {OVERWRITTEN: 1, bad_row: 1}),
        "many nuls": (bytes(9_000_000), {OVERWRITTEN: 1}),
        "just too long": (b"x" * (MAX_LINE_BYTES + 1) + b"\n", {TOO_LONG: 1}),
        "huge line": (b"x" * 20_000_000 + b"\n", {TOO_LONG: 1}),
        "bad bytes": (b"\xff\xfe" + noise + b"\n", {bad_row: 1}),
        "cut line": (row[: len(row) // 2] + b"\n", {bad_row: 1}),
        "cut in a count": (row[:-7] + b"\n", {bad_row: 1}),
        "another file's line": (b'{"level": "info"}\n', {"not a conn record" if as_json else bad_row: 1}),
    }


@both_forms
@pytest.mark.parametrize("rows_before", [1, 200])
@pytest.mark.parametrize("name", spots(False))
def test_only_the_bad_lines_are_lost_and_they_are_counted(tmp_path, source, as_json, rows_before, name):
    spot, skipped = spots(as_json)[name]
    before, after = range(1000, 1000 + rows_before), range(2000, 2100)
    start, end = log(before, as_json), log(after, as_json, has_header=False)
    followed, half = [], len(spot) // 2
    for piece in (start[:9], start[9:], spot[:half], spot[half:], end[:70], end[70:]):
        append(tmp_path / "conn.log", piece)
        followed += look(source)
    whole = Tally()
    assert followed == ports_in(read_files(expand([tmp_path]), Input(), whole)) == [*before, *after]
    for tally in (whole, source.tally):
        assert (tally.skipped, tally.records) == (skipped, len(followed) + sum(skipped.values()))
    assert whole.warnings == source.tally.warnings and source.fault is None


@both_forms
@pytest.mark.parametrize("rows_after", [5, 50, 500])
@pytest.mark.parametrize("how", ["with a header", "without a header", "replaced", "rotated"])
def test_a_log_that_begins_again_is_read_again(tmp_path, source, as_json, rows_after, how):
    (path := tmp_path / "conn.log").write_bytes(log(range(1000, 1050), as_json))
    assert len(look(source)) == 50
    after, last = range(2000, 2000 + rows_after), []
    if how == "rotated":
        append(path, log(last := [1050], as_json, has_header=False))
        path.rename(tmp_path / "conn.1.log")
    elif how == "replaced":
        path.unlink()
    path.write_bytes(log(after, as_json, has_header=how != "without a header"))
    assert sorted(look(source)) == [*last, *after]
    assert (look(source), source.tally.skipped, source.fault) == ([], {}, None)


def test_an_emptied_log_whose_writer_keeps_its_offset_is_read_and_so_are_its_copies(tmp_path, source):
    with (tmp_path / "conn.log").open("wb", 0) as writer:
        writer.write(log(range(1000, 1050)))
        look(source)
        os.truncate(writer.name, 0)
        writer.write(log([2000, 2001], has_header=False))
    assert look(source) == [2000, 2001]
    (copy := tmp_path / "conn.log.2.gz").write_bytes(gzip.compress(log([3000], has_header=False)))
    make_old(copy)
    assert (look(source), source.fault) == ([3000], None)


def test_the_header_of_an_emptied_log_outlasts_a_restart(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    for text in (log([1000]), log([2000, 2001], has_header=False)):
        (logs / "conn.log").write_bytes(text)
        engine = Engine(stream_settings())
        if (tmp_path / "state").exists():
            state.restore(tmp_path / "state", engine, {})
        with open_log_folder(logs, Input()) as source:
            list(source.finish(Keeper(engine)))
        state.save(tmp_path / "state", engine, {})
    assert (source.tally.records, source.tally.skipped, engine.account.records_of(JUDGED)) == (2, {}, 2)


def test_a_log_may_go_on_with_other_columns(tmp_path, source):
    wider = zeek("conn", [{"more": 1} | conn(2000, port=2000)]).encode()
    (tmp_path / "conn.log").write_bytes(log([1000]) + wider)
    assert look(source) == [1000, 2000]


def test_a_last_line_without_its_end_waits_until_the_log_is_finished(tmp_path, source):
    (path := tmp_path / "conn.log").write_bytes(log([1000, 1001])[:-30])
    assert (look(source), source.tally.skipped) == ([1000], {})
    make_old(path)
    assert (look(source), source.tally.skipped) == ([], {"cut off at the end of the file": 1})


def test_damage_in_a_log_of_names_is_no_lost_record(tmp_path, source):
    asked = {key: conn(0, service=53)[key] for key in ("ts", "id.orig_h", "id.orig_p", "id.resp_h", "id.resp_p")}
    text = zeek("dns", [asked | {"query": "example.org"}] * 2).encode()
    (tmp_path / "dns.log").write_bytes(text + bytes(99) + text.splitlines(keepends=True)[-1])
    look(source)
    assert (len(source._name_logs.as_read()["dns"]), source.tally.records, source.tally.skipped) == (3, 0, {})


def test_a_log_that_cannot_be_understood_is_a_fault_until_it_can(tmp_path, source):
    (path := tmp_path / "conn.log").write_bytes(log(range(1000, 1030), has_header=False))
    assert (look(source), source.tally.skipped, source.tally.records) == ([], {UNREADABLE_FILE: 30}, 30)
    assert "conn.log" in source.fault and source.tally.warnings == [source.fault]
    append(path, log([2000]))
    assert (look(source), source.fault) == ([2000], None)


def test_a_cut_off_packed_log_is_counted_once_nobody_writes_it(tmp_path, source):
    (path := tmp_path / "conn.1.log.gz").write_bytes(gzip.compress(log([1000]))[:-8])
    assert (look(source) + look(source), source.tally.skipped) == ([1000], {})
    make_old(path)
    assert (look(source) + look(source), source.tally.skipped) == ([1000], {UNREADABLE_FILE: 1})


@pytest.mark.parametrize("locked", ["logs", "logs/day", "logs/day/conn.log"])
def test_what_may_not_be_read_is_an_error_or_a_fault_and_is_read_once_it_may(tmp_path, monkeypatch, locked):
    (tmp_path / "logs/day").mkdir(parents=True)
    (tmp_path / "logs/day/conn.log").write_bytes(log([1000]))
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o755)
    message = f"Cannot read {locked}: Permission denied. Let the user"
    with open_log_folder(folder := (tmp_path / "logs").relative_to(tmp_path), Input()) as source:
        with without_access(tmp_path / locked):
            assert look(source) == [] and source.fault.startswith(message)
            with pytest.raises(InputError, match=message):
                list(read_files(expand([folder]), Input(), Tally()))
        assert (look(source), source.fault, source.tally.skipped) == ([1000], None, {})
    with without_access(tmp_path / "logs"), pytest.raises(InputError, match="Cannot read logs: Permission"):
        open_log_folder(folder, Input()).__enter__()


def test_a_log_that_goes_unread_is_counted_and_a_folder_that_goes_is_a_fault(tmp_path, monkeypatch):
    (tmp_path / "logs").mkdir()
    (path := tmp_path / "logs/conn.log").write_bytes(log([1000]))
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o755)
    with open_log_folder(path.parent.relative_to(tmp_path), Input()) as source:
        with without_access(path):
            look(source)
        path.unlink()
        path.parent.rmdir()
        look(source)
        assert source.tally.skipped == {UNREADABLE_FILE: 1} and "Cannot read logs: No such file" in source.fault


def test_an_old_log_is_passed_over_only_if_an_earlier_run_must_have_had_it(tmp_path):
    def first_look(settled_us):
        with open_log_folder(tmp_path, Input()) as source:
            return look(source, settled_us)

    (path := tmp_path / "conn.log").write_bytes(log([1000]))
    make_old(path)
    assert first_look(machine_us() - HOUR_US) == [1000]  # it was copied in since
    assert first_look(machine_us() + HOUR_US) == [1000]  # a wrong clock has settled the future
    assert first_look(path.stat().st_ctime_ns // 1000 + 1) == []
