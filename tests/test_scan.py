"""Packets to scores, on traffic whose flows come and go."""

import itertools

import naive.features
import naive.scores
import numpy as np
import pyarrow as pa
import pytest
from crafted import T0_US, Packet, input_table
from hypothesis import given
from hypothesis import strategies as st

from nosgate.engine.identity.tracker import Tracker
from nosgate.paper.detectors import scan
from nosgate.paper.detectors.nos import NosDetector, stability_warning
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.features import contract_features
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.settings.load import settings_from
from nosgate.settings.model import Normaliser
from nosgate.udfs.grid import recent_rows
from nosgate.udfs.normalise import euclidean_norms

LINKS, NAMES, FIRST = Links(np.array([1e5, 2e5, 1e6])), contract_features("timing"), T0_US // 250_000
BURN_IN_END, END = FIRST + 150, FIRST + 700
VARIANTS = [
    {},
    {"nos.g": 0.3, "nos.tau": 3, "nos.r": 0.4},
    {"nos.g": 0.1, "nos.v_max": 2.5, "nos.gamma": -1.5, "nos.v_rest": 0.3},
    {"nos.p": 1, "nos.zeta": 0.5, "nos.a": 0.5, "nos.b": 2, "normaliser.freeze": True},
    {"normaliser.lambda_m": 0.05, "normaliser.lambda_v": 0.02, "normaliser.clip": 2},
    {"normaliser.clip": 0.3},  # low enough for negative scores to reach it
    {"nos.xi": 0.2},
]


def traffic(seed):
    random, packets = np.random.default_rng(seed), [Packet(T0_US)]
    for start_s in [*random.uniform(0, 60, 10), *random.uniform(130, 150, 4)]:  # with a silence between
        ends = [f"192.168.1.{random.integers(2, 5)}", random.choice(["198.51.100.1", "192.168.1.9"])]
        src, dst = ends[:: random.choice([1, -1])]
        for offset_s in random.exponential(1.5, random.integers(1, 25)):
            ts_us = T0_US + int((start_s + offset_s) * 1e6)
            packets.append(Packet(ts_us, src, dst, int(start_s) % 3, payload=bytes(random.integers(900))))
    return sorted(packets)


def run_chain(packets, settings, cuts=(), end=END):
    """(window, flow) -> (evidence, v, u), and the stored rows, with the trace cut at the given windows."""
    tracker, featuriser = Tracker(()), Featuriser(LINKS)
    scanner, detector = (
        Scanner(settings.normaliser, NAMES, LINKS, FIRST, BURN_IN_END),
        NosDetector(0, settings.nos, LINKS),
    )
    states, rows = {}, []
    for start, stop in itertools.pairwise([FIRST, *sorted(cuts), end]):
        part = [packet for packet in packets if start <= packet.ts_us // 250_000 < stop]
        if part:
            features = featuriser.features(tracker.track(input_table(part))[0], start, stop)
            rows += features.to_pylist()
        for batch in scanner.batches(pack_rows(features if part else features.slice(0, 0), NAMES), stop):
            evidence, v, u = detector.advance(batch)
            values = zip(evidence[batch._steps.cell_unit].tolist(), v.tolist(), u.tolist(), strict=True)
            states.update(zip(zip(batch.window_id.tolist(), batch.flow_id.tolist(), strict=True), values, strict=True))
    return states, rows


@pytest.mark.parametrize(("seed", "variant"), list(enumerate(VARIANTS)))
def test_equals_the_dense_scan(seed, variant):
    settings = settings_from(variant)
    states, rows = run_chain(traffic(seed), settings)
    expected = naive.scores.nos_states(naive.scores.live_grid(rows, LINKS.link_bps, NAMES, END), settings, BURN_IN_END)
    assert list(states) == list(expected)
    np.testing.assert_allclose(list(states.values()), list(expected.values()), rtol=2e-3, atol=2e-3)


def one_batch(seed):
    """The scanner's batch for a whole trace, and its twin's grid."""
    features = Featuriser(LINKS).features(Tracker(()).track(input_table(traffic(seed)))[0], FIRST, END)
    [batch] = Scanner(Normaliser(), NAMES, LINKS, FIRST, BURN_IN_END).batches(pack_rows(features, NAMES), END)
    return batch, naive.scores.live_grid(features.to_pylist(), LINKS.link_bps, NAMES, END)


@pytest.mark.parametrize("seed", range(3))
def test_every_live_flow_gets_its_z_scores_and_their_length(seed):
    batch, grid = one_batch(seed)
    expected = naive.scores.z_scores(grid, Normaliser(), BURN_IN_END)
    assert list(zip(batch.window_id.tolist(), batch.flow_id.tolist(), strict=True)) == list(expected)
    np.testing.assert_allclose(batch.z, list(expected.values()), rtol=2e-3, atol=2e-3)
    lengths = np.empty(len(batch._unit_z), np.float32)
    euclidean_norms(batch._unit_z, lengths)
    np.testing.assert_allclose(lengths, np.linalg.norm(batch._unit_z, axis=1), rtol=1e-6)


@pytest.mark.parametrize(("seed", "depth"), [(0, 1), (1, 2), (2, 9)])
def test_a_flows_recent_rows_follow_it_as_others_come_and_go(seed, depth):
    batch, _ = one_batch(seed)
    z = np.random.default_rng(seed).random((len(batch), 3), np.float32)
    history, found = np.zeros((batch._most_flows + 1, 3 * depth), np.float32), np.empty((len(z), 3 * depth), np.float32)
    recent_rows(batch._steps, z, history, found)
    assert np.array_equal(found, list(naive.scores.recent_rows(batch.flow_id, z, depth)))


def test_a_world_couples_through_w_with_a_delay():
    random, settings = np.random.default_rng(0), settings_from({"nos.g": 0.8, "nos.tau": 2, "nos.theta": 3})
    w = {(0, 2): 0.7, (1, 0): 0.1, (2, 0): 0.7}
    edges = (np.array([0, 1, 2]), np.array([2, 0, 0]), np.array(list(w.values())))
    links = Links(np.array([1e5]), np.array([0, 0, 1], np.int32), np.zeros(3, np.int32), edges)
    packets = {"ts_us": np.sort(random.integers(0, 25_000_000, 900)), "flow_id": random.integers(0, 3, 900)}
    features = Featuriser(links).features(pa.table(packets | {"size": random.integers(60, 900, 900)}), 0, 100)
    [batch] = Scanner(settings.normaliser, NAMES, links, 0, 60).batches(pack_rows(features, NAMES), 100)
    grid = naive.scores.live_grid(features.to_pylist(), links.link_bps, NAMES, 100)
    expected = naive.scores.nos_states(grid, settings, 60, lambda i, j: w.get((i, j), 0))
    v = NosDetector(0, settings.nos, links).advance(batch)[1]
    np.testing.assert_allclose(v, [state[1] for state in expected.values()], rtol=2e-3, atol=2e-3)


@given(
    st.integers(0, 99),
    st.sampled_from(VARIANTS),
    st.sets(st.integers(FIRST + 1, END - 1), max_size=8),
)
def test_a_sliced_scan_equals_a_whole_one(seed, variant, cuts):
    packets, settings = traffic(seed), settings_from(variant)
    assert run_chain(packets, settings, cuts) == run_chain(packets, settings)


def test_the_batch_size_changes_nothing(monkeypatch):
    whole = run_chain(traffic(3), settings_from())
    monkeypatch.setattr(scan, "BATCH_CELLS", 2)
    assert run_chain(traffic(3), settings_from()) == whole


@given(st.integers(0, 99), st.sampled_from(VARIANTS), st.integers(FIRST + 1, END - 1))
def test_later_packets_change_no_earlier_score(seed, variant, cut):
    cut_us, settings = cut * 250_000, settings_from(variant)
    changed = [p for p in traffic(seed) if p.ts_us < cut_us] + [p for p in traffic(seed + 1) if p.ts_us >= cut_us]
    before, after = (run_chain(packets, settings)[0] for packets in (traffic(seed), changed))
    assert {key: before[key] for key in before if key[0] < cut} == {key: after[key] for key in after if key[0] < cut}


def test_noise_is_seeded_and_has_its_deviation():
    quiet, noisy = (run_chain(traffic(0), settings_from({"nos.xi": xi}))[0] for xi in (0, 0.01))
    first_steps = [min(key for key in quiet if key[1] == flow) for flow in {key[1] for key in quiet}]
    assert 0.004 < np.std([noisy[key][1] - quiet[key][1] for key in first_steps]) < 0.02


@given(st.lists(st.tuples(st.integers(0, 999_999), st.integers(0, 2), st.integers(0, 400)), min_size=1, max_size=60))
def test_timing_features(drawn):
    packets = sorted(Packet(T0_US + ts // 5000 * 5000, sport=port, payload=bytes(size)) for ts, port, size in drawn)
    tracked = Tracker(()).track(input_table(packets))[0]
    rows = Featuriser(LINKS).features(tracked, FIRST, END).to_pylist()
    assert sum(row["rate"] for row in rows) == 4 * len(packets)
    for row in rows:
        own = [
            p
            for p in tracked.to_pylist()
            if (p["ts_us"] // 250_000, p["flow_id"]) == (row["window_id"], row["flow_id"])
        ]
        expected = naive.features.timing_features([p["ts_us"] for p in own], [p["size"] for p in own])
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5, abs=1e-9)


def test_a_dns_name_is_new_again_after_an_hour():
    asked = [(0, 0, "a"), (0, 0, "A"), (0, 1, "a"), (0, 2, "a"), (14_400, 0, "A"), (28_801, 0, "a"), (28_802, 1, "a")]
    window, flow, name = zip(*asked, strict=True)
    packets = {"ts_us": np.array(window) * 250_000, "flow_id": flow, "size": [80] * 7, "dns_query": name}
    packets |= {"device_id": [index // 2 for index in flow], "clique_id": [0] * 7}
    features = Featuriser(LINKS).features(pa.table(packets), 0, 30_000)
    assert features["dns_churn"].to_pylist() == [1, 1, 1, 0, 1, 0]
    assert features["dns_q"].to_pylist() == [2, 1, 1, 1, 1, 1]


def test_the_stability_warning_starts_at_the_bound():
    assert stability_warning(settings_from({"nos.g": 0.09}).nos, 0.9) is None
    assert "below 0.1" in stability_warning(settings_from({"nos.g": 0.11}).nos, 0.9)
