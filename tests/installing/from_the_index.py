"""nosgate as users install it, in environments of its own. `./dev test-install` runs these."""

import json
import platform
import shlex
import shutil
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest
from browsing import console
from crafted import T0_US, chatter, flood, pcap
from crafted_logs import conn, zeek

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LOCKED = ("--constraints", ROOT / "requirements.lock")
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
OLDEST_SQLITE = "3.34.0"  # RHEL 9 has 3.34.1
OLDEST_PROCESSOR = ("qemu-x86_64", "-cpu", "Nehalem")  # SSE4.2, which NumPy needs, and no AVX
# The tests that between them make every statement of a site and of Dagster's storage.
SQLITE_TESTS = ("site_database", "sites", "corrections", "notifications", "site_health", "console", "killed_runs")


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"it needs {' and '.join(programs)}")


def run(*words, code=0, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def uv(*words):
    return run(Path(sys.executable).with_name("uv"), *words)


def run_tests(python, *topics):
    run(python, "-m", "pytest", "-q", *(f"tests/test_{topic}.py" for topic in topics), cwd=ROOT)


def from_conda_forge(package):
    """The folder that it is installed in."""
    folder = Path("conda").resolve()
    run("micromamba", "create", "--yes", "--prefix", folder, "--override-channels", "--channel", "conda-forge", package)
    return folder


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
    """Gives the Python of a new environment. Commands then run in an empty folder with a capture and a log in it."""
    monkeypatch.chdir(tmp_path)
    for name in ("PYTHONPATH", "NOSGATE_DATA"):
        monkeypatch.delenv(name, raising=False)
    Path("home.pcap").write_bytes(pcap(sorted(chatter(400) + flood(T0_US + 100 * 10**6, 2))))
    scan = [conn(n / 4, 0, peer=f"203.0.113.{n}", service=23, out=(1, 40), back=(0, 0)) for n in range(1, 200)]
    Path("conn.log").write_text(zeek("conn", scan))
    python = tmp_path / "environment/bin/python"

    def installed(*what, base=sys.executable):
        uv("venv", "--python", base, python.parents[1])
        uv("pip", "install", "--python", python, *what)
        return python

    return installed


def assert_works(python):
    """Gives the results that must be the same on every system."""

    def nosgate(command, *words, code=0):
        return run(python.with_name("nosgate"), command, *words, code=code).stdout

    assert run(python.with_name("nosgate"), "--version").stdout == f"nosgate {PROJECT['version']}\n"
    nosgate("run", "--world", "tiny")
    assert json.loads(nosgate("sql", "SELECT count(*) AS n FROM worlds.incidents", "--json")) == [{"n": 3}]
    for given in (["home.pcap"], ["conn.log"], ["home.pcap", "--site", "home"]):
        nosgate("analyze", *given, "--fail-on-alert", code=3)
    assert "flood" in nosgate("watch", "home.pcap", "--fail-on-alert", code=3)
    with console("data", python=python) as (address, _), urllib.request.urlopen(address) as page:
        assert b"uPlot" in page.read()
    tables = ("worlds.alarms", "worlds.gates", "corpus.alerts", "site.alerts")
    return [nosgate("sql", f"FROM {table} ORDER BY ALL", "--json") for table in tables]


def test_the_wheel(install, wheel):
    assert_works(install(wheel, *LOCKED))


def test_a_git_url(install, repository):
    assert_works(install(f"git+{repository.as_uri()}", *LOCKED))


def test_the_lowest_versions_that_are_allowed(install, wheel):
    # The wheel's own dependencies do not count as direct ones, so they are named too.
    assert_works(install("--resolution", "lowest-direct", wheel, *PROJECT["dependencies"]))


@needs("micromamba")
def test_the_newest_python(install, wheel):
    newest = from_conda_forge(f"python={PYTHONS[-1]}") / "bin/python"
    python = install(wheel, *LOCKED, "--group", f"{ROOT}/pyproject.toml:dev", base=newest)
    assert_works(python)
    run(python, "-m", "nosgate", "run", "--world", "tiny", "--seed", 1, "--seed", 2, "--workers", 2)
    # These look into annotations, code and argparse, which change most between Pythons.
    run_tests(python, "plug_ins", "own_rules", "help")


@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
@pytest.mark.parametrize("version", PYTHONS)
def test_every_pinned_library_has_a_wheel_for_the_glibc_of_rhel_9(version, machine, tmp_path):
    system = ("--python-version", version, "--python-platform", f"{machine}-manylinux_2_34")
    uv(
        "pip",
        "install",
        "--dry-run",
        "--target",
        tmp_path,
        "--only-binary",
        ":all:",
        *system,
        *LOCKED,
        "-r",
        ROOT / "pyproject.toml",
    )


@needs("micromamba", "cc")
def test_sites_on_the_oldest_sqlite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    library = from_conda_forge(f"sqlite={OLDEST_SQLITE}") / "lib/libsqlite3.so"
    # A Python that was built beside a newer SQLite does not load without these two, which nothing here calls.
    run(
        "cc", "-shared", "-xc", "-", "-o", "newer.so", input="void sqlite3_serialize() {} void sqlite3_deserialize() {}"
    )
    monkeypatch.setenv("LD_PRELOAD", f"{library} {tmp_path / 'newer.so'}")
    assert run(sys.executable, "-c", "import sqlite3; print(sqlite3.sqlite_version)").stdout.strip() == OLDEST_SQLITE
    run_tests(sys.executable, *SQLITE_TESTS)


@needs(OLDEST_PROCESSOR[0])
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it emulates this machine's own Python")
def test_a_processor_without_avx2_gives_the_same_results(install, wheel, monkeypatch):
    python = install(wheel, *LOCKED)
    ask = ("-c", "import llvmlite.binding as b; print(b.get_host_cpu_name(), b.get_host_cpu_features().flatten())")
    name, features = run(*OLDEST_PROCESSOR, python, *ask).stdout.split()
    assert "+avx" not in features

    # Compiling under emulation takes many minutes, so this run leaves the kernels for that processor in the cache.
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_CPU_NAME", name)
        patch.setenv("NUMBA_CPU_FEATURES", features)
        expected = assert_works(python)
    Path("data").rename("native")

    # A child process would leave the emulator, unless `sys.executable` itself leads back into it.
    emulated = shlex.join([*OLDEST_PROCESSOR, "-0", str(python), str(python.resolve())])
    python.unlink()
    python.write_text(f'#!/bin/sh\nexec {emulated} "$@"\n')
    python.chmod(0o755)
    as_child = "import subprocess, sys; subprocess.run([sys.executable, *sys.argv[1:]])"
    assert run(python, "-c", as_child, *ask).stdout.split() == [name, features]
    assert assert_works(python) == expected
