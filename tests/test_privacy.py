"""The data folder is private, and nothing else changes its mode."""

import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from sited import A, at, home, scan, write

import nosgate
from nosgate.paper.worlds.catalogue import find_world, keep_world
from nosgate.store import database
from nosgate.store.site import Site, held

SERVICE_UID = 61234
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act for another user")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    assert os.umask(before) == 0o022


@pytest.fixture
def capture(tmp_path):
    return write(tmp_path / "a.pcap", home(0.2, scan(at(0.1))))


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def everything(folder):
    return [path for path in (folder, *folder.rglob("*")) if not path.is_symlink()]


def open_ones(folder):
    return [path for path in everything(folder) if mode(path) & 0o077]


def as_released(folder):
    """With the modes that release 0.2.0 left."""
    for path in everything(folder):
        path.chmod(0o755 if path.is_dir() else 0o644)
        if path.is_dir() and "system.posix_acl_default" in os.listxattr(path):
            os.removexattr(path, "system.posix_acl_default")


def test_all_that_is_stored_is_private_and_what_is_exported_is_not(cli, capture, tmp_path):
    nosgate.analyze(capture, data=cli.data)
    nosgate.analyze(capture, site="home", data=cli.data)
    cli("watch", capture, "--site", "live")
    keep_world(cli.data, find_world(cli.data, "tiny")._replace(name="mine"))
    cli("sql", "FROM site.alerts", "-o", tmp_path / "out.csv")
    assert {".toml", ".html", ".parquet", ".sqlite", ".db"} <= {path.suffix for path in everything(cli.data)}
    assert open_ones(cli.data) == []
    assert mode(tmp_path / "out.csv") == 0o644


def test_whatever_touches_an_open_folder_first_closes_it(cli, capture, tmp_path):
    cli("watch", capture, "--site", "home")
    (outside := tmp_path / "outside").mkdir()
    (outside / "mine").touch()
    (cli.data / "sites/site=home/link").symlink_to(outside)
    for touch in (
        lambda: cli("status"),
        lambda: cli("mute"),
        lambda: cli("audit", "--site", "home"),
        lambda: cli("sql", "SELECT 1"),
        lambda: nosgate.query("SELECT 1", data=cli.data),
    ):
        as_released(cli.data)
        touch()
        assert open_ones(cli.data) == []
    assert (mode(outside), mode(outside / "mine")) == (0o755, 0o644)


@pytest.mark.parametrize("kind", ["working folder", "home", "sticky", "with other files"])
def test_a_folder_with_other_uses_keeps_its_mode(cli, capture, monkeypatch, kind):
    cli.data.mkdir()
    if kind == "working folder":
        monkeypatch.chdir(cli.data)
    elif kind == "home":
        monkeypatch.setenv("HOME", str(cli.data))
    elif kind == "sticky":
        cli.data.chmod(0o1777)
    else:
        (cli.data / "notes.txt").touch()
    before = {path: mode(path) for path in everything(cli.data)}
    cli("watch", capture, "--site", "home")
    assert {path: mode(path) for path in open_ones(cli.data)} == before


def test_the_users_own_folders_of_the_same_names_keep_their_modes(cli, capture):
    for name in ("corpus", "dagster", "reports", "sites"):
        (cli.data / name).mkdir(parents=True)
        (cli.data / name / "mine.txt").touch()
    before = {path: mode(path) for path in everything(cli.data)}
    cli("analyze", capture, "--site", "home")
    assert {path: mode(path) for path in open_ones(cli.data) if path.parent.name != "dagster"} == {
        path: was for path, was in before.items() if path.parent.name != "dagster"
    }
    cli("analyze", capture)
    cli("status")
    assert {path: mode(path) for path in open_ones(cli.data)} == before


def test_a_command_that_only_reads_leaves_a_folder_without_data_alone(cli):
    (cli.data / "sites").mkdir(parents=True)
    cli("sql", "SELECT 1")
    assert open_ones(cli.data) == everything(cli.data) == [cli.data, cli.data / "sites"]


def test_a_query_spills_where_no_other_user_can_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with database.connect() as connection:
        connection.execute("SET threads = 1; SET memory_limit = '30MB'")
        connection.execute("CREATE TEMP TABLE large AS SELECT hash(range) FROM range(6_000_000)")
        [(spilled,), *_] = connection.sql("SELECT path FROM duckdb_temporary_files()").fetchall()
        assert mode(Path(spilled).parents[1]) == 0o700
    assert list(tmp_path.iterdir()) == []


@as_root
def test_what_root_adds_to_a_services_folder_is_the_services(cli, capture, tmp_path):
    cli("watch", write(tmp_path / "first.pcap", home(0.05)), "--site", "home")
    as_released(cli.data)
    for path in everything(cli.data):
        os.chown(path, SERVICE_UID, SERVICE_UID)
    with held(lock := Site(cli.data, "home").lock_path("new")):
        assert lock.stat().st_uid == SERVICE_UID
    (systems := tmp_path / "of the system").touch()
    (linked := cli.data / "sites/site=home/linked").hardlink_to(systems)
    for arguments in (["mute", "--device", A], ["analyze", capture, "--site", "home"]):
        subprocess.run([sys.executable, "-m", "nosgate", *arguments, "--data", cli.data], check=True)
    assert (systems.stat().st_uid, mode(systems)) == (0, 0o644)
    linked.unlink()
    assert {path.stat().st_uid for path in everything(cli.data)} == {SERVICE_UID}
    assert open_ones(cli.data) == []


@as_root
def test_nothing_is_stored_in_a_folder_that_another_user_has_laid_ready(cli, capture):
    (cli.data / "sites").mkdir(parents=True)
    cli.data.chmod(0o1777)
    os.chown(cli.data / "sites", SERVICE_UID, SERVICE_UID)
    assert "belongs to another user" in cli("analyze", capture, "--site", "home", code=2).err
    assert not list(cli.data.rglob("site=*"))


@as_root
def test_another_user_is_told_why_the_folder_is_closed(cli, capture):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        cli.data = Path(folder, "data")
        cli("watch", capture, "--site", "home")
        cli("status")
        os.seteuid(SERVICE_UID)
        try:
            cli("status", code=2)
        finally:
            os.seteuid(0)
    assert "as its owner or with sudo" in cli.err
