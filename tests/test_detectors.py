"""One contract for every detector, and the baselines' learning."""

import copy
import re
import sys
from pathlib import Path

import naive.networks
import numpy as np
import pyarrow as pa
import pytest
from crafted import T0_US, chatter, flood, pcap

import nosgate
from nosgate.paper.detectors import BUILT_IN, detector_class
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.features import contract_features
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.settings.load import settings_from
from nosgate.udfs.networks import BATCH_SAMPLES, Autoencoder, Forecaster, samples_last, train

NAMES, FLOWS, WINDOWS, BURN_IN = contract_features("full"), 8, 2000, 1500
LINKS = Links(np.array([1e6]), np.arange(FLOWS, dtype=np.int32), np.zeros(FLOWS, np.int32))
EXAMPLE = re.search(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/detectors.md").read_text(), re.DOTALL)[1]


def example_class():
    namespace = {}
    exec(EXAMPLE, namespace)
    return namespace["RobustDistance"]


def batches(end_window, changed_from=WINDOWS, seed=0):
    """Flows that beat with periods of their own. From `changed_from` on, flow 0 sends other packets."""
    random = np.random.default_rng(seed)
    window, flow = np.nonzero(np.arange(WINDOWS)[:, None] % (2 + np.arange(FLOWS) % 3) == 0)
    window, flow = np.repeat(window, 3), np.repeat(flow, 3)
    ts_us, size = window * 250_000 + random.integers(0, 250_000, len(flow)), random.integers(300, 500, len(flow))
    is_changed = (flow == 0) & (window >= changed_from)
    ts_us, size = np.where(is_changed, window * 250_000 + ts_us % 50, ts_us), np.where(is_changed, 1400, size)
    order = np.argsort(ts_us, kind="stable")
    features = Featuriser(LINKS).features(
        pa.table({"ts_us": ts_us, "flow_id": flow, "size": size}).take(order), 0, WINDOWS
    )
    scanner, rows = Scanner(settings_from().normaliser, NAMES, LINKS, 0, BURN_IN), pack_rows(features, NAMES)
    return [copy.deepcopy(batch) for end in range(500, end_window + 1, 500) for batch in scanner.batches(rows, end)]


def scores(kind, seed=0, changed_from=WINDOWS, **settings):
    detector = kind._configured(seed, settings_from(settings), LINKS)
    detector.fit(batches(BURN_IN))
    return np.concatenate([detector.score(batch) for batch in batches(WINDOWS, changed_from)]).reshape(WINDOWS, FLOWS)


@pytest.mark.parametrize("name", [*BUILT_IN, "example"])
def test_every_detector_keeps_the_contract_and_notices_a_change(name):
    kind = example_class() if name == "example" else detector_class(name)
    nosgate.check_detector(kind if name == "example" else name)
    plain, changed = scores(kind), scores(kind, changed_from=1750)
    assert np.array_equal(plain[:1750], changed[:1750])
    assert changed[1750:1800, 0].max() > plain[100:, 0].max()


def test_ewma_is_the_moving_average_of_the_norm():
    average, expected = np.zeros(FLOWS), []
    for norms in np.concatenate([np.linalg.norm(batch.z, axis=1) for batch in batches(WINDOWS)]).reshape(-1, FLOWS):
        expected.append(average := 0.7 * average + 0.3 * norms)
    np.testing.assert_allclose(scores(detector_class("ewma"), **{"ewma.smoothing": 0.3}), expected, rtol=1e-5)


def test_scoring_the_start_of_both_traces_once_changes_no_score(cli, tiny_data):
    nosgate.register_detector("example", example_class())  # which makes each trace be scored from its start
    cli("run", "--world", "tiny", "--set", "detectors=nos,example")
    everything = "FROM worlds.scores WHERE detector = 'nos' ORDER BY ALL"
    assert nosgate.query(everything, data=cli.data) == nosgate.query(everything, data=tiny_data)


def test_every_detector_is_blind_to_labels_and_runs_on_a_capture(cli, tmp_path):
    nosgate.register_detector("example", example_class())
    (tmp_path / "a.pcap").write_bytes(pcap(sorted(chatter(600) + flood(T0_US + 500 * 10**6, 4))))
    (tmp_path / "labels.csv").write_text("address,start,end\n192.168.1.10,1700000500,2023-11-14T22:21:45Z\n")
    everyone = ("--set", f"detectors={','.join(BUILT_IN)},example")
    cli("analyze", tmp_path / "a.pcap", "--name", "plain", *everyone)
    labelled = cli.json(
        "analyze", tmp_path / "a.pcap", "--name", "labelled", "--labels", tmp_path / "labels.csv", *everyone
    )
    for table in ("scores", "thresholds", "alarms", "gates", "alerts"):
        rows = [
            cli.rows(f"SELECT * EXCLUDE capture FROM corpus.{table} WHERE capture = '{name}'")
            for name in ("plain", "labelled")
        ]
        assert rows[0] == rows[1] != []
    assert {row["recall"] for row in labelled["detection_metrics"] if row["detector"] == "nos"} == {1.0}


@pytest.mark.parametrize("name", ["kitnet", "autoencoder", "tinygru"])
def test_a_baseline_learns_and_uses_its_seed(name):
    kind = detector_class(name)
    untrained, trained = scores(kind, **{f"{name}.learning_rate": 1e-12}), scores(kind, **{f"{name}.epochs": 15})
    assert trained[BURN_IN:].mean() < 0.5 * untrained[BURN_IN:].mean()
    assert not np.array_equal(scores(kind, seed=1), scores(kind, seed=2))


@pytest.mark.parametrize("shape", ["relu", "ensemble", "gru"])
def test_every_gradient_numerically(shape):
    random = np.random.default_rng(0)
    links = np.ones((6, 4)) if shape == "relu" else np.arange(2)[:, None] == np.arange(4) // 2
    network = Forecaster(4, 5, random) if shape == "gru" else Autoencoder(links, shape == "relu", random)
    network.weights = {name: values.astype(float) for name, values in network.weights.items()}
    x = random.normal(size=(9, 4, 7) if shape == "gru" else (4, 7))
    for name, gradient in network.gradients(x).items():
        values = network.weights[name]
        for index in np.ndindex(values.shape):
            is_absent = name in ("encode", "decode") and values[index] == 0
            losses = []
            for step in (1e-6, -2e-6, 1e-6):
                values[index] += step
                losses.append(np.mean(network.residuals(x) ** 2))
            assert gradient[index] == pytest.approx(0 if is_absent else (losses[0] - losses[1]) / 2e-6, abs=1e-7)


@pytest.mark.parametrize("shape", ["relu", "tanh", "gru"])
def test_a_network_gives_what_its_equations_do(shape):
    random = np.random.default_rng(0)
    network = Forecaster(4, 5, random) if shape == "gru" else Autoencoder(np.ones((6, 4)), shape == "relu", random)
    network.weights = weights = {name: random.normal(size=values.shape) for name, values in network.weights.items()}
    samples = random.normal(size=(7, 9, 4) if shape == "gru" else (7, 4))
    if shape == "gru":
        expected = [naive.networks.gru_residual(weights, sample) for sample in samples]
    else:
        expected = [naive.networks.autoencoder_residual(weights, sample, shape == "relu") for sample in samples]
    np.testing.assert_allclose(network.residuals(samples_last(samples)).T, expected, atol=1e-9)


def test_training_is_adam_over_every_sample_in_each_epoch():
    samples, weights, batches = np.random.default_rng(0).normal(3, 1, (600, 2)), {"mean": np.zeros(2)}, []

    def gradient_of(mean, batch):
        return mean - batch.mean(axis=1)

    def gradients(batch):
        batches.append(batch)
        return {"mean": gradient_of(weights["mean"], batch)}

    train(weights, gradients, samples, 2, 0.1, np.random.default_rng(1))
    np.testing.assert_allclose(weights["mean"], naive.networks.adam(np.zeros(2), gradient_of, batches, 0.1), rtol=1e-5)
    assert max(batch.shape[1] for batch in batches) == BATCH_SAMPLES
    assert sorted(np.hstack(batches).T.tolist()) == sorted(2 * samples.tolist())


def test_the_documented_example_plugs_in_from_its_own_package(cli, tmp_path, monkeypatch):
    (tmp_path / "robust.py").write_text(EXAMPLE)
    (tmp_path / "robust-1.dist-info").mkdir()
    (tmp_path / "robust-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: robust\nVersion: 1\n")
    (tmp_path / "robust-1.dist-info/entry_points.txt").write_text(
        "[nosgate.detectors]\nrobust = robust:RobustDistance\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    [result] = cli.json("run", "--world", "tiny", "--set", "detectors=robust")["runs"]
    sys.modules.pop("robust")
    assert "robust" in {row["gating"] for row in result["queue_metrics"]}
    assert 0.005 < result["detection_metrics"][0]["false_positive_rate"] < 0.02


@pytest.mark.parametrize(
    ("score", "code", "message"),
    [
        (lambda self, batch: 1 / 0, 2, "raised ZeroDivisionError"),
        (lambda self, batch: batch.z[:, 0] * np.nan, 1, "finite"),
    ],
)
def test_a_broken_plug_in_is_named(cli, score, code, message):
    nosgate.register_detector("broken", type("Broken", (nosgate.Detector,), {"score": score}))
    assert message in cli("run", "--world", "tiny", "--set", "detectors=broken", code=code).err
