"""The settings that a run of Dagster takes, and what it shows of them."""

import re
import shutil
from pathlib import Path

import dagster as dg
import numpy as np
import pytest
import yaml

import nosgate
from nosgate.pipelines.assemble import assemble
from nosgate.pipelines.launchpad import config_schema, run_config, typed_settings
from nosgate.pipelines.storage import dagster_home, open_instance
from nosgate.settings import plug_ins
from nosgate.settings.load import fields, nest, settings_from, values_of
from nosgate.settings.model import Settings
from nosgate.stages.sources import plan_of
from nosgate.store.files import hash_file
from nosgate.store.partition import Partition

TINY = "0|tiny"


class Scaled(nosgate.Detector):
    def __init__(self, seed: int, gain: float = 2.0):
        super().__init__(seed)
        self.gain = gain

    def score(self, batch):
        return self.gain * np.abs(batch.z).sum(axis=1)


@pytest.fixture
def plug_in(monkeypatch):
    monkeypatch.setattr(plug_ins, "_registered", {})
    nosgate.register_detector("my.scaled-1", Scaled)
    return "my.scaled-1"


@pytest.fixture
def instance(cli, tiny_data, monkeypatch):
    shutil.copytree(tiny_data, cli.data)
    monkeypatch.setenv("NOSGATE_DATA", str(cli.data))
    with open_instance(cli.data) as opened:
        yield opened


def launchpad(settings):
    return {"resources": {"nosgate": {"config": settings}}}


def passed_on(config):
    checked = dg.validate_run_config(assemble().resolve_job_def("run_world"), config)
    return typed_settings(checked["resources"]["nosgate"]["config"])


def launch(instance, settings, tables=None, key=TINY, **more):
    selection = tables and [dg.AssetKey(["worlds", table]) for table in tables]
    job = assemble().resolve_job_def("run_world")
    result = job.execute_in_process(launchpad(settings), instance, key, asset_selection=selection, **more)
    return instance.get_run_by_id(result.run_id)


def message_of_failure(instance, settings, key=TINY):
    run = launch(instance, settings, key=key, raise_on_error=False)
    assert run.is_failure
    [entry] = instance.all_logs(run.run_id, dg.DagsterEventType.RESOURCE_INIT_FAILURE)
    return entry.dagster_event.engine_event_data.error.message


def shown(instance, table):
    event = instance.get_latest_materialization_event(dg.AssetKey(["worlds", table]))
    return {name: entry.value for name, entry in event.asset_materialization.metadata.items()}


def test_only_what_is_typed_is_passed_on():
    assert passed_on({}) == {}
    assert passed_on(launchpad({"gate": {"k": 3}})) == {"gate.k": "3"}


def test_it_takes_the_spellings_of_set():
    typed = (
        "{normaliser: {epsilon: 1e-6}, network: {up_bps: 20e6}, nos: {v_max: none}, queue: {buffer_ms: inf}, gate.k: 2}"
    )
    given = {"network.up_bps": 2e7, "queue.buffer_ms": float("inf"), "gate.k": 2}
    assert settings_from(passed_on(launchpad(yaml.safe_load(typed)))) == settings_from(given)
    with pytest.raises(nosgate.InputError, match=r"gate\.k = 'true'"):
        settings_from(passed_on(launchpad({"gate": {"k": True}})))


def test_a_run_config_as_release_0_1_0_wrote_it_gives_the_same_settings():
    settings = settings_from(
        {"detectors": "nos,kitnet", "nos.v_max": 3, "calibration.burn_in": "10m", "network.allow": "::1"}
    )
    every = {key: ",".join(value) if isinstance(value, list) else value for key, value in values_of(settings).items()}
    config = launchpad(nest(every)) | {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
    assert settings_from(passed_on(config)) == settings


def test_the_manuals_example_is_valid():
    [example] = re.findall(r"```yaml\n(.*?)```", (Path(__file__).parents[1] / "docs/ui.md").read_text(), re.DOTALL)
    meant = {"detectors": "nos,ewma", "gate.k": 4, "normaliser.epsilon": 1e-5, "queue.buffer_ms": float("inf")}
    assert settings_from({"budget.load_factor": 5}, passed_on(yaml.safe_load(example))) == settings_from(meant)


def test_descriptions_give_the_defaults_and_a_broken_plug_in_hides_no_other(plug_in, tmp_path, monkeypatch):
    (tmp_path / "gone-1.dist-info").mkdir()
    (tmp_path / "gone-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: gone\nVersion: 1\n")
    (tmp_path / "gone-1.dist-info/entry_points.txt").write_text("[nosgate.detectors]\ngone = gone:Gone\n")
    monkeypatch.syspath_prepend(tmp_path)
    sections = config_schema(["gone", plug_in]).fields
    assert sections["gate"].config_type.fields["k"].description == f"{dict(fields())['gate.k'].description} Default: 3."
    assert sections[plug_in].config_type.fields["gain"].description.endswith("Default: 2.")
    config = launchpad({plug_in: {"gain": 3}})
    assert dg.validate_run_config(assemble((plug_in,)).resolve_job_def("run_world"), config)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ({"gate": {"kk": 4}}, "The nearest is 'gate.k'"),
        ({"gaet": {"weight": 1}}, "The nearest is 'gate.weight'"),
        ({"my.scaled-1": {"gian": 1}}, "The nearest is 'my.scaled-1.gain'"),
        ({"gate": {"k": 9}}, "lower gate.k to 8"),
    ],
)
def test_a_bad_setting_is_explained(instance, plug_in, typed, message):
    assert message in message_of_failure(instance, typed)


def test_a_run_without_a_partition_is_explained(instance):
    assert re.search("no partition.*a seed and a world", message_of_failure(instance, {}, key=None))


def test_a_worlds_own_settings_apply_unless_one_is_typed_even_as_its_default(cli, instance):
    (cli.data / "world-files").mkdir()
    (cli.data / "world-files/mine.toml").write_text(
        'format_version = 1\nextends = "tiny"\n[settings]\ngate.k = 5\ngate.m = 9\n'
    )
    instance.add_dynamic_partitions("world", ["mine"])
    mine, tables = Partition(cli.data, "worlds", "mine"), ["flows", "contention"]
    assert launch(instance, {}, tables, "0|mine").tags["changed_settings"] == "gate.k=5 gate.m=9"
    assert launch(instance, {"gate": {"k": Settings().gate.k}}, tables, "0|mine").tags["changed_settings"] == "gate.m=9"
    assert [mine.published()["settings"][key] for key in ("gate.k", "gate.m")] == [3, 9]
    assert passed_on(run_config(plan_of(mine, {"gate.k": 3}))) == {"detectors": "nos", "gate.k": "3"}


def test_a_plug_ins_settings_work_from_python_and_from_the_launchpad(cli, instance, plug_in):
    nosgate.run("tiny", settings={"detectors": plug_in, f"{plug_in}.gain": 4}, data=cli.data)
    [run] = instance.get_runs(limit=1)
    assert (run.tags["detectors"], run.tags["changed_settings"]) == (plug_in, f"{plug_in}.gain=4")
    assert run.run_config == launchpad({"detectors": [plug_in], plug_in: {"gain": 4}})
    [before] = cli.rows("SELECT max(score) AS peak FROM worlds.scores")
    launch(instance, {"detectors": plug_in, plug_in: {"gain": "8e0"}})
    assert cli.rows("SELECT max(score) / 2 AS peak FROM worlds.scores") == [before]


def test_results_of_other_settings_are_told_apart(instance):
    [first], before = instance.get_runs(), shown(instance, "queue_metrics")
    second = launch(instance, {"gate": {"k": 4}}, tags={"changed_settings": "inherited"})
    after = shown(instance, "queue_metrics")
    assert [(each["changed settings"], each["detectors"], each["settings"]["gate.k"]) for each in (before, after)] == [
        ("none", "nos", 3),
        ("gate.k=4", "nos", 4),
    ]
    assert [run.tags["changed_settings"] for run in (first, second)] == ["none", "gate.k=4"]
    assert first.tags["settings_hash"] == before["settings hash"] != after["settings hash"]


def test_metrics_name_their_own_budgets_after_others_were_materialised(cli, instance):
    used = cli.rows("SELECT * EXCLUDE (world, seed) FROM worlds.budgets")
    sha256 = hash_file(Partition(cli.data, "worlds", "tiny").published_tables()["budgets"])
    launch(instance, {"budget": {"load_factor": 5}}, ["budgets"])
    launch(instance, {}, ["queue_metrics", "detections", "detection_metrics"])
    assert shown(instance, "budgets")["budgets hash"] != sha256
    for table in ("queue_metrics", "detection_metrics"):
        assert shown(instance, table)["budgets hash"] == sha256
        assert [record.data for record in shown(instance, table)["budgets"].records] == used


def test_an_old_data_folder_stays_quiet_and_keeps_its_edits_and_warnings_reach_the_ui(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("NOSGATE_DATA", str(tmp_path))
    dagster_home(tmp_path).mkdir(parents=True)
    old = "telemetry:\n  enabled: false\n# Mine.\nconcurrency:\n  runs:\n    max_concurrent_runs: 5"
    (dagster_home(tmp_path) / "dagster.yaml").write_text(old)
    with open_instance(tmp_path) as instance:
        # So long a burn-in moves the test segment past the first incident's start.
        run = launch(instance, {"calibration": {"burn_in": 0.8}}, ["flows", "contention", "timeline", "budgets"])
        assert any("before the test segment" in entry.user_message for entry in instance.all_logs(run.run_id))
    assert run.run_id not in "".join(capfd.readouterr())
    assert (dagster_home(tmp_path) / "dagster.yaml").read_text().startswith(old)
