"""nosgate as users install it, in environments of its own. `./dev test-install` runs these."""

import json
import platform
import re
import shutil
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest
from browsing import console
from crafted import T0_US, chatter, flood, pcap

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LOCKED = ("--constraints", ROOT / "requirements.lock")


def run(*words, code=0, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == code, done.stderr
    return done


def uv(*words):
    return run(Path(sys.executable).with_name("uv"), *words)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files that git tracks, as they are now."""
    folder = tmp_path_factory.mktemp("repository")
    run("git", "init", folder)
    tracked = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout
    for name in (name for name in tracked.split("\0") if name and (ROOT / name).exists()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name, follow_symlinks=False)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "All", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, repository)
    return next(folder.glob("*.whl"))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Gives the Python of a new environment. Commands then run in an empty folder with a capture in it."""
    monkeypatch.chdir(tmp_path)
    for name in ("PYTHONPATH", "NOSGATE_DATA"):
        monkeypatch.delenv(name, raising=False)
    Path("home.pcap").write_bytes(pcap(sorted(chatter(400) + flood(T0_US + 100 * 10**6, 2))))
    python = tmp_path / "environment/bin/python"
    uv("venv", "--python", sys.executable, python.parents[1])

    def installed(*what):
        uv("pip", "install", "--python", python, *what)
        return python

    return installed


def assert_works(python):
    nosgate = python.with_name("nosgate")
    assert run(nosgate, "--version").stdout == f"nosgate {PROJECT['version']}\n"
    run(nosgate, "run", "--world", "paper-1")
    assert json.loads(run(nosgate, "sql", "SELECT count(*) AS n FROM worlds.incidents", "--json").stdout) == [{"n": 3}]
    assert "flood" in run(nosgate, "analyze", "home.pcap", "--site", "home", "--fail-on-alert", code=3).stdout
    with console("data", python=python) as (address, _), urllib.request.urlopen(address) as page:
        assert b"uPlot" in page.read()


def test_the_wheel(install, wheel):
    assert_works(install(wheel, *LOCKED))


def test_a_git_url(install, repository):
    assert_works(install(f"git+{repository.as_uri()}", *LOCKED))


def test_the_lowest_versions_that_are_allowed(install, wheel):
    # The wheel's own dependencies do not count as direct ones, so they are named too.
    assert_works(install("--resolution", "lowest-direct", wheel, *PROJECT["dependencies"]))


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="it needs x86 and the package qemu-user"
)
def test_a_processor_without_avx2_is_told_what_to_install(install, wheel, tmp_path):
    python = install(wheel, *LOCKED)
    # The emulator looks for each absolute path in this folder first.
    Path("root/proc").mkdir(parents=True)
    Path("root/proc/cpuinfo").write_text("flags\t: fpu sse sse2 ssse3 sse4_1 sse4_2 popcnt\n")
    emulated = ("qemu-x86_64", "-L", tmp_path / "root", "-cpu", "Nehalem", python, "-m", "nosgate", "sql", "SELECT 1")
    advice = run(*emulated, code=2).stderr
    assert "Traceback" not in advice
    install(re.search(r"'(polars\[.*)'", advice)[1])
    advice = run(*emulated, code=2).stderr
    assert "Polars" not in advice and "--no-binary duckdb" in advice
