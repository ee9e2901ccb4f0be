"""Detectors from outside: their settings, their changing code, and the published contract test."""

import os
import subprocess
import sys
from typing import Annotated

import numpy as np
import pydantic
import pytest

import nosgate
from nosgate.paper.detectors import BUILT_IN
from nosgate.settings.load import settings_from
from nosgate.settings.plug_ins import options_of
from nosgate.stages.fingerprint import fingerprint

PLUG_IN = """
import nosgate

class Mine(nosgate.Detector):
    def score(self, batch):
        from helpers import measure
        return measure.size(batch.z)
"""


class Tunable(nosgate.Detector):
    def __init__(
        self,
        seed,
        offset: Annotated[float, pydantic.Field(ge=0)] = 0.0,
        rounds=1,
        cap: float | None = None,
        table=(),
        dtype: np.dtype | str = "f4",
    ):
        super().__init__(seed)
        self.offset = offset

    def score(self, batch):
        return np.abs(batch.z).sum(axis=1) + self.offset


@pytest.fixture
def package(tmp_path):
    """A plug-in that imports a package, which imports a module."""
    folder = tmp_path / "plug-in"
    files = {
        "mine.py": PLUG_IN,
        "helpers/__init__.py": "",
        "helpers/measure.py": "import constants\n\ndef size(z):\n    return abs(z).sum(1) + constants.OFFSET\n",
        "constants.py": "OFFSET = 0\n",
        "unrelated.py": "",
        "mine-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: mine\nVersion: 1\n",
        "mine-1.dist-info/entry_points.txt": "[nosgate.detectors]\nmine = mine:Mine\n",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def test_its_settings_reach_it_and_rebuild_only_its_scores_and_below(cli):
    nosgate.register_detector("my-tunable.2", Tunable)
    chosen = ("run", "--world", "tiny", "--set", "detectors=my-tunable.2,nos")
    assert cli.json(*chosen)["runs"][0]["settings"]["my-tunable.2.offset"] == 0
    assert "my-tunable.2.offset=1000" in cli(*chosen, "--set", "my-tunable.2.offset=1e3").out
    assert ("scores     built" in cli.err, "features   built" in cli.err) == (True, False)
    assert cli.rows("SELECT min(score) >= 1000 AS is_raised FROM scores WHERE detector <> 'nos'") == [
        {"is_raised": True}
    ]


def test_its_settings_are_typed_and_checked():
    nosgate.register_detector("tunable", Tunable)

    def own(**given):
        values = {f"tunable.{key}": value for key, value in given.items()}
        return settings_from({"detectors": "tunable"}, values).of_plug_in("tunable")

    assert own(rounds="3", cap="2", dtype="f8") == {"offset": 0.0, "rounds": 3, "cap": 2.0, "dtype": "f8"}
    assert own(cap="none")["cap"] is None
    for given, message in (
        ({"ofset": 1}, "nearest is 'tunable.offset'"),
        ({"offset": "-1"}, "greater than or equal to 0"),
        ({"offset": "nan"}, "finite"),
        ({"rounds": "1.5"}, "integer"),
    ):
        with pytest.raises(nosgate.InputError, match=message):
            own(**given)


def test_editing_a_module_that_it_imports_fails_the_audit_and_rebuilds_its_scores(cli, package):
    def command(*words):
        environment = os.environ | {"PYTHONPATH": str(package)}
        line = [sys.executable, "-m", "nosgate", *words, "--data", cli.data]
        return subprocess.run(line, env=environment, capture_output=True, text=True).stderr

    run = ("run", "--world", "tiny", "--set", "detectors=mine")
    command(*run)
    (package / "unrelated.py").write_text("CHANGED = True\n")
    assert "already stored" in command(*run)
    (package / "constants.py").write_text("OFFSET = 1000\n")
    assert "the code of the detector mine has changed" in command("audit", "tiny")
    assert "features   built" not in command(*run)
    assert cli.rows("SELECT min(score) >= 1000 AS is_raised FROM scores") == [{"is_raised": True}]


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_name_of_a_detector_that_ships_is_refused_with_the_remedy(name, package, monkeypatch):
    with pytest.raises(nosgate.InputError, match=f"another, such as 'my-{name}'"):
        nosgate.register_detector(name, Tunable)
    (package / "mine-1.dist-info/entry_points.txt").write_text(f"[nosgate.detectors]\n{name} = mine:Mine\n")
    monkeypatch.syspath_prepend(package)
    with pytest.raises(nosgate.InputError, match=r"mine:Mine has it too\. Give its entry point another name"):
        settings_from({"detectors": name, f"{name}.offset": 1})
    settings_from({"detectors": [other for other in BUILT_IN if other != name]})


def test_code_that_was_edited_but_maybe_not_loaded_again_is_never_stored_as_the_new_code(package, monkeypatch):
    monkeypatch.syspath_prepend(package)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    for path in package.rglob("*.py"):
        os.utime(path, (0, 0))
    detector = __import__("mine").Mine
    before = fingerprint(detector)
    (package / "constants.py").write_text("OFFSET = 1\n")
    after = fingerprint(detector)
    del sys.modules["mine"]
    assert before.as_loaded == before.on_disk
    assert len({before.on_disk, after.on_disk, after.as_loaded}) == 3


def test_two_classes_from_one_function_are_not_taken_for_each_other():
    first, second = (type("Made", (Tunable,), {"offset": offset}) for offset in (1, 2))
    assert fingerprint(first).as_loaded == fingerprint(first).as_loaded != fingerprint(second).as_loaded


def test_after_a_failed_recompute_a_run_really_rebuilds(cli, tmp_path):
    class ReadsAFile(nosgate.Detector):
        def score(self, batch):
            return np.abs(batch.z).sum(axis=1) + float((tmp_path / "offset").read_text())

    nosgate.register_detector("reads", ReadsAFile)
    run = ("run", "--world", "tiny", "--set", "detectors=reads")
    (tmp_path / "offset").write_text("0")
    cli(*run)
    cli("sweep", *run[1:], "--vary", "gate.k=2")
    (tmp_path / "offset").write_text("1000")
    assert "scores comes out differently" in cli("audit", "tiny", "--recompute", code=1).err
    assert "scores is stale" in cli("audit", "tiny", code=1).err
    cli(*run)
    cli("sweep", *run[1:], "--vary", "gate.k=2")  # which shared the stale scores
    assert cli.rows("SELECT min(score) >= 1000 AS is_raised FROM scores") == [{"is_raised": True}]
    cli("audit", "tiny")


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda self, batch: batch.z[:, 1] - batch.z[:, 1].mean(), "looks ahead"),
        (lambda self, batch: np.append(batch.z[8:, 1], [0] * 8), "looks ahead"),
        (lambda self, batch: np.random.default_rng().random(len(batch)), "same seed"),
        (lambda self, batch: np.cumsum(batch.z[:, 1]), "other batches"),
        (lambda self, batch: batch.z, "one finite score"),
        (lambda self, batch: batch.z[:, 0] * np.nan, "one finite score"),
    ],
)
def test_the_contract_test_names_the_rule_that_is_broken(score, message):
    with pytest.raises(nosgate.CheckError, match=message):
        nosgate.check_detector(type("Broken", (nosgate.Detector,), {"score": score}))


def test_the_contract_test_takes_settings_and_refuses_what_is_no_detector():
    nosgate.check_detector(Tunable, {"offset": 2})
    for detector, settings in ((Tunable(0), {}), ("absent", {}), (Tunable, {"ofset": 2})):
        with pytest.raises(nosgate.InputError):
            nosgate.check_detector(detector, settings)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="earlier Pythons refuse such a class")
def test_an_annotation_may_name_what_only_a_type_checker_imports():
    class Typed(nosgate.Detector):
        def __init__(self, seed: NotImported, rate: float = 0.5): ...  # noqa: F821

    assert options_of(Typed) == {"rate": (float, 0.5)}
