import itertools
import math

import naive.gating
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nosgate.paper.detectors.gating import GrowingUnion, Scored, Spans, alarm_runs, gates_of
from nosgate.paper.detectors.thresholds import Pools, rank_of
from nosgate.settings.model import Gate


@given(
    st.lists(st.sets(st.integers(0, 79), max_size=40), min_size=1, max_size=3),
    st.integers(1, 4),
    st.integers(0, 8),
    st.sampled_from([0.1, 0.25, 0.5, 2.1]),
)
def test_k_of_m_and_the_quarantine(alarmed, k, slack, quarantine_s):
    pairs = np.array([(flow, window) for flow, windows in enumerate(alarmed) for window in windows], int).reshape(-1, 2)
    runs = alarm_runs(*pairs.T)
    gates = gates_of(runs, np.full(len(runs.key), 80), Gate(k=k, m=k + slack, quarantine_s=quarantine_s))
    assert np.transpose(gates).tolist() == [
        [flow, *span]
        for flow, windows in enumerate(alarmed)
        for span in naive.gating.gates(windows, 80, k, k + slack, round(quarantine_s * 1e6))
    ]


@given(st.integers(0, 999), st.sampled_from([0.5, 0.9, 0.99]), st.sampled_from([5, 40, 1000]))
def test_pools_give_the_order_statistic_or_say_that_they_cannot(seed, quantile, kept):
    random = np.random.default_rng(seed)
    pool, score = random.choice(3, 600, p=[0.7, 0.29, 0.01]), random.normal(0, 2, 600).round(1).astype(np.float32)
    pools = Pools(kept)
    for part in np.array_split(np.arange(600), 7):
        pools.add(pool[part], score[part])
        pools.settle()
    limits = pools.limits(quantile, 4, 50, falls_back=True)
    for index in range(4):
        own = np.sort(score[pool == index] if index < 2 else score)
        rank = math.ceil(round(quantile * len(own), 6))
        assert limits.is_own[index] == (index < 2)
        assert limits.is_exact[index] == (len(own) - rank < kept)
        assert limits.threshold[index] == own[max(rank - 1, len(own) - kept)]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-20, 20), st.integers(1, 9)), max_size=12))
def test_merged_spans_cover_what_their_parts_did(drawn):
    intervals = [(key, start, start + length) for key, start, length in drawn]
    spans = Spans.merged(*np.array(intervals, int).reshape(-1, 3).T)
    assert np.transpose(spans).tolist() == naive.gating.merged(intervals)
    points = list(itertools.product(range(6), range(-22, 32)))
    is_inside = spans.contain(*np.array(points).T.copy())
    assert set(itertools.compress(points, is_inside)) == naive.gating.covered(intervals)


def test_the_rank_has_no_rounding_error():
    assert math.ceil(0.55 * 100) == 56
    assert rank_of(0.55, 100) == 55


def test_a_tie_with_the_threshold_and_burn_in_raise_no_alarm():
    part = Scored("nos", np.array([9, 2, 2.5, 2], np.float32), np.zeros(4, int), np.arange(4), np.arange(5))
    assert np.transpose(part.alarms(np.array([2.0]), first_window=1)).tolist() == [[0, 2, 3]]


def test_a_growing_union_equals_one_made_at_the_end():
    random, union, parts = np.random.default_rng(0), GrowingUnion(), []
    for window in range(200):
        flows = np.flatnonzero(random.random(30) < random.random())
        parts.append(alarm_runs(flows, np.full(len(flows), window)))
        union.add(parts[-1])
    assert [each.tolist() for each in union.spans()] == [each.tolist() for each in Spans.union(parts)]
