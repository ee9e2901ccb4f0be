import gc
import json
import pkgutil
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from shared_files import needs_shared
from stand_ins import STAND_INS

import nosgate
from benchmarks.testbed import open_testbed, why_not
from nosgate.cli.main import GC_THRESHOLDS, main

gc.set_threshold(*GC_THRESHOLDS)
settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# Dagster's record of a small run, and Great Expectations' of its checks, take longer than the run. These files are about
# both, as are the tests marked `through_dagster`. All others take the same steps, and compare the same facts, without them.
THROUGH_DAGSTER = {"checks", "faults", "killed_runs", "launchpad", "lineage", "privacy", "ui"}
# Few tests, but long ones. They start first, so that no worker is left to finish one of them alone.
LONGEST_FILES = {"ui", "faults", "package", "reproduce", "recordings", "released", "site_faults", "fuzz"}
# `--quick` leaves out these files, and the tests that use these fixtures or the samples. Mark any other long test `slow`.
SLOW_FILES = {
    "analyze",
    "fuzz",
    "incidents",
    "judging",
    "killed_runs",
    "launchpad",
    "leads",
    "pages",
    "released",
    "ui",
    "watch",
}
SLOW_FIXTURES = {"browser", "cli", "net", "tiny_data"}
_REAL = {name: pkgutil.resolve_name(name) for name in STAND_INS}


def topic_of(path):
    return path.stem.removeprefix("test_")


def is_slow(item):
    if item.get_closest_marker("slow") or needs_shared.mark in item.iter_markers():
        return True
    if item.get_closest_marker("quick"):
        return False
    return topic_of(item.path) in SLOW_FILES or not SLOW_FIXTURES.isdisjoint(item.fixturenames)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_configure(config):
    config.addinivalue_line("markers", "through_dagster: run as users run it, with Dagster and Great Expectations")
    config.addinivalue_line("markers", "slow: left out by --quick")
    config.addinivalue_line("markers", "quick: kept by --quick, although its file or a fixture counts as slow")


@pytest.hookimpl(tryfirst=True)  # so that `-m slow` sees the marks
def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: topic_of(item.path) not in LONGEST_FILES)
    slow = [item for item in items if is_slow(item)]
    for item in slow:
        item.add_marker("slow")
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def sigterm_as_it_was():
    """A test that calls Dagster itself can leave SIGTERM ignored. A later test's server would then never stop."""
    before = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, before)


@pytest.fixture(autouse=True, scope="module")
def stand_ins(request):
    with pytest.MonkeyPatch.context() as patch:
        for name, stand_in in () if topic_of(request.path) in THROUGH_DAGSTER else STAND_INS.items():
            patch.setattr(name, stand_in)
        yield


@pytest.fixture(autouse=True)
def through_dagster(request, monkeypatch, stand_ins):
    for name, real in _REAL.items() if request.node.get_closest_marker("through_dagster") else ():
        monkeypatch.setattr(name, real)


@pytest.fixture(scope="session")
def tiny_data(tmp_path_factory):
    """A data folder with `tiny`, seed 0. Tests that change it use a copy."""
    data = tmp_path_factory.mktemp("tiny")
    with pytest.MonkeyPatch.context() as patch:  # whichever file asks first, the run is in Dagster's history
        for name, real in _REAL.items():
            patch.setattr(name, real)
        nosgate.run("tiny", data=data)
    return data


class Command:
    """Runs `nosgate ...` in this process, on a data folder of its own."""

    def __init__(self, data: Path, capsys):
        self.data, self._capsys = data, capsys

    def __call__(self, command, *arguments, code=0):
        status = main([command, "--data", str(self.data), *map(str, arguments)])
        self.out, self.err = self._capsys.readouterr()
        assert status == code, self.err
        return self

    def json(self, *arguments, code=0):
        return json.loads(self(*arguments, "--json", code=code).out)

    def rows(self, sql):
        return nosgate.query(sql, data=self.data).to_pylist()


@pytest.fixture
def cli(tmp_path, capsys):
    return Command(tmp_path / "data", capsys)


@pytest.fixture
def net(tmp_path):
    """A gateway and its hosts, in network namespaces."""
    if reason := why_not():
        pytest.skip(f"no test on the real kernel: {reason}")
    with open_testbed(tmp_path) as testbed:
        testbed.start_sink()
        yield testbed
