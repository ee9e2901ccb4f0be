"""The paper's method from packets to delays, on small examples that need no file beside the project."""

import math

import naive.features
import naive.gating
import naive.queues
import naive.scores
import numpy as np
import pyarrow as pa
import pytest

from nosgate.basics.arrays import with_columns
from nosgate.paper.detectors.gating import Spans, gates_of
from nosgate.paper.detectors.nos import NosDetector
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.detectors.thresholds import Pools
from nosgate.paper.features import FEATURES, contract_features
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.paper.replay import Gating, Link, busy_periods
from nosgate.settings.load import settings_from
from nosgate.tables.columns import HANDSHAKES

NAMES, BURN_IN, WINDOWS = contract_features("full"), 100, 160
DEVICE, CLIQUE, LINK_BPS = [0, 0, 1, 1, 2], [0, 1, 0, 1, 0], [120_000.0, 70_000.0]
W = {(0, 2): 0.5, (0, 4): 0.25, (1, 3): 1.5, (2, 0): 0.125, (4, 2): 2.0}
LINKS = Links(
    np.array(LINK_BPS),
    np.array(DEVICE, np.int32),
    np.array(CLIQUE, np.int32),
    (*np.array(list(W)).T, np.array(list(W.values()))),
)


@pytest.fixture(scope="module")
def packets():
    """Five flows with handshakes and idle windows. After burn-in, flow 2 sends large packets for three seconds."""
    random = np.random.default_rng(0)
    benign = random.integers((0, 0, 60), (WINDOWS * 250_000, 5, 700), (900, 3))
    attack = random.integers((28_000_000, 2, 1000), (31_000_000, 3, 1500), (40, 3))
    ts_us, flow_id, size = np.array(sorted([*benign.tolist(), *attack.tolist()])).T

    def sometimes(*choices):
        return [choices[random.integers(len(choices))] if random.random() < 0.3 else None for _ in ts_us]

    names = [f"{host}{number}.example" for host in ("host", "HOST") for number in range(30)]
    handshakes = {
        "dns_query": sometimes(*names),
        "dns_ttls": sometimes([], [60], [30, 300], [5, 5, 86_400]),
        "tls_sni": sometimes(*names, "aaaa"),
        "tls_cert_days": sometimes(90.0, 397.5),
    }
    return pa.table({"ts_us": ts_us, "flow_id": flow_id, "size": size} | handshakes)


@pytest.fixture(scope="module")
def features(packets):
    return Featuriser(LINKS).features(packets, 0, WINDOWS)


@pytest.fixture(scope="module")
def plain_rows(packets):
    return naive.features.world_features(packets.to_pylist(), WINDOWS, DEVICE, CLIQUE, LINK_BPS, W)


def batch_of(features, settings, links=LINKS, names=NAMES):
    scanner = Scanner(settings.normaliser, names, links, 0, BURN_IN)
    [batch] = scanner.batches(pack_rows(features, names), features["window_id"][-1].as_py() + 1)
    return batch


@pytest.mark.parametrize("name", NAMES)
def test_a_feature_of_a_world(features, plain_rows, name):
    expected = [row[name] for row in plain_rows]
    assert min(expected) == 0 < max(expected)
    np.testing.assert_allclose(features[name], expected, rtol=1e-5, atol=1e-9)


def test_in_a_capture_all_flows_of_a_link_contend_alike():
    rows = {"ts_us": [0, 1, 2, 3], "flow_id": [0, 1, 2, 1], "size": [100, 200, 50, 100], "clique_id": [0, 0, 1, 0]}
    found = Featuriser(Links(np.array([32_000.0, 1e6]))).features(pa.table(rows | {"device_id": [1] * 4}), 0, 1)
    assert found["share"].to_pylist() == [0.25, 0.75, 1]
    assert found["q"].to_pylist() == pytest.approx([0.3, 0.1, 0])  # the link sends 1,000 bytes in a window


@pytest.mark.parametrize(
    "name", [column.name for column in HANDSHAKES if any(column.name in f.handshakes for f in FEATURES)]
)
def test_a_handshake_column_changes_just_the_features_that_declare_it(packets, features, name):
    """Lineage leaves these columns out for the other features."""
    without = Featuriser(LINKS).features(packets.drop_columns(name), 0, WINDOWS)
    changed = {column for column in features.schema.names if features[column] != without[column]}
    assert changed == {feature.name for feature in FEATURES if name in feature.handshakes}


def test_two_windows_of_the_default_unit_by_hand():
    """The twins take their constants from the settings, so this is what holds the defaults in place."""
    links, names = Links(np.array([1e6]), np.zeros(1, np.int32), np.zeros(1, np.int32)), ("byte_rate", "q")
    packets = pa.table({"ts_us": [0, 250_000], "flow_id": [0, 0], "size": [100, 150]})
    batch = batch_of(Featuriser(links).features(packets, 0, 2), settings_from(), links, names)
    evidence, v, u = NosDetector(0, settings_from().nos, links).advance(batch)
    # With no variance yet, 400 bytes/s are clipped to 8. The mean and the deviation are then 400, and 600 gives 0.5.
    assert evidence.tolist() == pytest.approx([8, 0.5])
    first = 0.25 * (0.25 + 8)
    slope = first**2 / (1 + 0.75 * first**2) + (0.1 - 0.35 - 0.1) * first + 0.25 + 0.5
    assert v.tolist() == pytest.approx([first, first + 0.25 * slope])
    assert u.tolist() == pytest.approx([0, 0.25 * first])


def test_the_defaults_that_two_windows_do_not_reach():
    settings = settings_from()
    assert (settings.normaliser.lambda_m, settings.normaliser.lambda_v, settings.normaliser.epsilon) == (
        1e-3,
        5e-4,
        1e-6,
    )
    assert (settings.nos.a, settings.nos.mu, settings.nos.k, settings.nos.theta) == (1, 0.01, 20, 1)
    assert (settings.gate.k, settings.gate.m, settings.gate.quarantine_s, settings.gate.weight) == (3, 8, 10, 1 / 16)


def test_the_score_mixes_the_event_and_the_recovery():
    detector = NosDetector(0, settings_from({"nos.eta1": 2, "nos.eta2": 0.5}).nos, LINKS)
    v = np.array([-100, 1, 1 + math.log(3) / 20])  # where S is 0, 1/2 and 3/4
    assert detector.read_out(v, np.array([0, 2, 4])).tolist() == pytest.approx([0, 2, 3.5])


@pytest.mark.parametrize("changes", [{}, {"nos.g": 0.4, "nos.r": 0.2, "nos.v_max": 4}])
def test_the_states_of_a_world(features, plain_rows, changes):
    settings, rows = settings_from(changes), [row | {"live_until": WINDOWS} for row in plain_rows]
    grid = naive.scores.live_grid(rows, LINK_BPS, NAMES, WINDOWS)
    expected = naive.scores.nos_states(grid, settings, BURN_IN, lambda flow, other: W.get((flow, other), 0))
    states = NosDetector(0, settings.nos, LINKS).advance(batch_of(features, settings))
    np.testing.assert_allclose(np.transpose(states), list(expected.values()), rtol=1e-3, atol=1e-3)


def test_each_flows_own_burn_in_sets_its_threshold_and_the_attack_is_gated(features):
    settings, flows = settings_from(), len(DEVICE)
    batch = batch_of(features, settings)
    scored, pools = batch._scored("nos", NosDetector(0, settings.nos, LINKS).score(batch)), Pools()
    pools.add(scored.flow_id[: BURN_IN * flows], scored.score[: BURN_IN * flows])
    threshold = pools.limits(0.9, flows, 1, falls_back=False).threshold
    runs = scored.alarms(threshold, BURN_IN)
    gates = np.transpose(gates_of(runs, np.full(len(runs.key), WINDOWS), settings.gate)).tolist()
    expected = []
    for flow, scores in enumerate(scored.score.reshape(WINDOWS, flows).T):
        assert threshold[flow] == sorted(scores[:BURN_IN])[90 - 1]
        alarmed = {window for window in range(BURN_IN, WINDOWS) if scores[window] > threshold[flow]}
        expected += [[flow, *span] for span in naive.gating.gates(alarmed, WINDOWS, 3, 8, 10_000_000)]
    assert gates == expected
    assert any(flow == 2 and start_us < 31_000_000 < end_us for flow, start_us, end_us in gates)


@pytest.mark.parametrize("chunk_rows", [1000, 7])
def test_each_link_is_replayed_at_its_own_rate_however_the_packets_are_cut(packets, chunk_rows):
    packets = packets.select(["ts_us", "flow_id", "size"]).slice(600, 200)
    ts_us, flow_id, size = (values.to_numpy() for values in packets.columns)
    clique_id, start_us, end_us = LINKS.flow_clique[flow_id], 28_500_000, 30_500_000
    packets = with_columns(packets, packet_id=np.arange(len(packets)), clique_id=clique_id)
    gating = Gating(Spans.merged([0], [start_us], [end_us]), weight=1 / 16)
    ungated, gated = np.empty((2, len(packets)))
    chunks = [packets.slice(first, chunk_rows) for first in range(0, len(packets), chunk_rows)]
    for periods in busy_periods(chunks, [Link(bps) for bps in LINK_BPS]):
        ungated[periods.arrivals.packet_id] = plain = periods.wfq_us(Gating())
        gated[periods.arrivals.packet_id] = periods.wfq_us(gating, plain)
    assert not np.allclose(gated, ungated)
    is_gated = (flow_id == 0) & (start_us <= ts_us) & (ts_us < end_us)
    for delays_us, weight in ((ungated, np.ones(len(packets))), (gated, np.where(is_gated, 1 / 16, 1))):
        for clique, link_bps in enumerate(LINK_BPS):
            own = [values[clique_id == clique].tolist() for values in (ts_us, size, flow_id, weight)]
            np.testing.assert_allclose(
                delays_us[clique_id == clique], naive.queues.wfq_delays(*own, link_bps)[0], atol=1e-3
            )
