import functools
import itertools

import naive.warp
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.stats import wasserstein_distance

from nosgate.paper.worlds.benign import BenignTraffic
from nosgate.paper.worlds.catalogue import HOME_FAMILY, PAPER_FAMILY, find_world
from nosgate.paper.worlds.incidents import CliqueDelay, Planner, budgets_of
from nosgate.paper.worlds.shapes import Shape
from nosgate.paper.worlds.site import contention_table
from nosgate.paper.worlds.spec import parse_world
from nosgate.paper.worlds.traces import trace_chunks
from nosgate.settings.model import Attack, Budget
from nosgate.udfs.plain_replay import mean_delay_us
from nosgate.udfs.warp import closest_gaps_us, distance_us, reference_of, warp_times

BURN_IN_US = 720_000_000


def load(name, tmp_path, seed=0):
    world = parse_world(find_world(tmp_path, name).traffic, name)
    return world, BenignTraffic(world, seed)


def plan(tmp_path, proposal="bursts", **budget):
    world, traffic = load("tiny", tmp_path)
    budgets = budgets_of(world, traffic, BURN_IN_US, Budget(**budget))
    return traffic, budgets, *Planner(world, traffic, BURN_IN_US).plan(budgets, Attack(proposal=proposal))


@pytest.mark.parametrize("name", HOME_FAMILY + PAPER_FAMILY)
def test_a_paper_world_has_the_papers_scale(name, tmp_path):
    world, traffic = load(name, tmp_path, seed=5)
    schedules = [traffic.schedule(flow) for flow in range(64)]
    rates, loads = np.transpose([(len(each.size) / 14_400, each.size.sum() * 8e-3 / 14_400) for each in schedules])
    measured = [*np.quantile(rates, [0, 0.5, 1]), *np.quantile(loads, [0, 0.5, 1]), loads.sum()]
    assert measured == pytest.approx([0.16, 4.68, 14.15, 0.61, 15.32, 60.85, 1590], rel=0.15)
    assert (len(world.devices), world.windows, len(world.incidents)) == (32, 57_600, 3)
    assert np.bincount([flow.clique_id for flow in world.flows]).tolist() == [16] * 4
    assert len(contention_table(world)) == 0.25 * 4 * 16 * 15
    assert all(incident.start_s >= 0.7 * 14_400 for incident in world.incidents)


def test_a_budget_changes_no_benign_packet(tmp_path):
    def benign_packets(load_factor):
        traffic, _, takeovers, _ = plan(tmp_path, load_factor=load_factor)
        return pl.concat(map(pl.DataFrame, trace_chunks(traffic, takeovers, traffic.blocks))).filter(malicious=False)

    assert benign_packets(1.2).equals(benign_packets(6))


def test_a_crowded_block_is_cut_into_whole_seconds_and_stays_the_same(tmp_path, monkeypatch):
    traffic, _, takeovers, _ = plan(tmp_path)
    whole = list(map(pl.DataFrame, trace_chunks(traffic, takeovers, traffic.blocks)))
    monkeypatch.setattr("nosgate.paper.worlds.traces.CHUNK_PACKETS", 1000)
    parts = list(map(pl.DataFrame, trace_chunks(traffic, takeovers, traffic.blocks)))
    assert len(whole) == len(traffic.blocks) < len(parts) / 10
    assert pl.concat(parts).equals(pl.concat(whole))
    assert all(a["ts_us"][-1] // 10**6 < b["ts_us"][0] // 10**6 for a, b in itertools.pairwise(filter(len, parts)))


@given(st.lists(st.integers(0, 999), min_size=1, max_size=9), st.lists(st.integers(0, 999), min_size=1, max_size=40))
def test_the_distance_is_scipys(gaps, reference):
    ours = distance_us(np.sort(gaps).astype(float), reference_of(np.array(reference)))
    assert ours == pytest.approx(wasserstein_distance(gaps, reference), abs=1e-6)


@pytest.mark.parametrize("count", [1, 3, 6, 12])
def test_no_gaps_that_fit_are_closer_than_the_closest(count):
    reference = reference_of(np.random.default_rng(count).integers(20_000, 200_000, 24))
    gaps = closest_gaps_us(count, reference, 249_999)
    # As a linear programme over the gaps and one bound for each reference point.
    owner = np.eye(count)[np.arange(24) * count // 24]
    rows = np.block([[owner, -np.eye(24)], [-owner, -np.eye(24)], [np.ones(count), np.zeros(24)]])
    best = linprog([0] * count + [1 / 24] * 24, rows, [*reference.gaps_us, *-reference.gaps_us, 249_999]).fun
    assert gaps.sum() <= 249_999.001
    assert distance_us(gaps, reference) == pytest.approx(best)


@given(st.lists(st.integers(0, 999_999), min_size=2, max_size=50), st.floats(0, 100_000))
def test_a_warp_keeps_windows_and_order(times, radius_us):
    ts_us, reference = np.sort(times), reference_of(np.arange(10_000, 120_000, 1000))
    warped, mean_us = warp_times(ts_us, reference, radius_us, 250_000)
    assert np.array_equal(warped // 250_000, ts_us // 250_000)
    assert np.all(np.diff(warped) >= 0)
    assert not mean_us > warp_times(ts_us, reference, np.inf, 250_000)[1] + 1


@pytest.mark.parametrize("radius_us", [0.0, 18_000.0, 25_000.0])
def test_a_warp_moves_each_window_just_far_enough(radius_us):
    random = np.random.default_rng(0)
    ts_us, reference_us = np.sort(random.integers(0, 1_500_000, 30)), random.integers(10_000, 120_000, 40)
    reference = reference_of(reference_us)
    warped, mean_us = warp_times(ts_us, reference, radius_us, 250_000)
    distances_us = []
    for own in (ts_us // 250_000 == window for window in range(6)):
        if own.sum() >= 2:
            target_us = closest_gaps_us(int(own.sum()) - 1, reference, 249_999)
            expected = naive.warp.warped_window(ts_us[own], reference_us, target_us, radius_us)
            np.testing.assert_allclose(warped[own], expected, rtol=0, atol=250_000 / naive.warp.STEPS)
            distances_us.append(wasserstein_distance(np.diff(warped[own]), reference_us))
    assert not np.array_equal(warped, ts_us)
    assert mean_us == pytest.approx(np.mean(distances_us))


def test_the_two_replays_agree(tmp_path):
    _, traffic = load("tiny", tmp_path)
    packets = pl.concat(map(pl.DataFrame, trace_chunks(traffic, {}, traffic.blocks))).filter(clique_id=0)
    plain = mean_delay_us(*(packets[name].to_numpy(writable=True) for name in ("ts_us", "size", "flow_id")), 1e6)
    assert plain == pytest.approx(CliqueDelay(traffic, 0, 1e6, 0).benign_mean_us, abs=1e-3)


def test_a_tighter_epsilon_changes_the_packets_and_passes_the_independent_check(tiny_cli):
    loose = tiny_cli.json("run", "--world", "tiny")["runs"][0]["incidents"]
    times = "SELECT list(ts_us ORDER BY packet_id) AS ts FROM worlds.packets WHERE malicious"
    before, epsilon_s = tiny_cli.rows(times), 0.9 * loose[0]["distortion_s"]
    tight = tiny_cli.json("run", "--world", "tiny", "--set", f"budget.epsilon_s={epsilon_s}")["runs"][0]["incidents"]
    assert tight[0]["feasible"]
    assert 0.99 * epsilon_s < tight[0]["distortion_s"] <= epsilon_s
    assert tight[0]["bytes"] == loose[0]["bytes"]
    assert tiny_cli.rows(times) != before


@pytest.mark.parametrize(("setting", "unmet"), [("epsilon_s=0.0001", "epsilon_s"), ("delta_q_s=-1", "delta_q_s")])
def test_an_impossible_budget_is_a_result(tiny_cli, setting, unmet):
    [result] = tiny_cli.json("run", "--world", "tiny", "--set", f"budget.{setting}")["runs"]
    assert [(each["feasible"], each["unmet"]) for each in result["incidents"]] == [(False, unmet)] * 3
    assert {(row["recall"], row["incidents"]) for row in result["detection_metrics"]} == {(None, 0)}
    assert tiny_cli.rows("SELECT count(*) AS n FROM worlds.packets WHERE malicious") == [{"n": 0}]
    assert "infeasible" in tiny_cli.err


def test_load_reduction_meets_a_delta_q_that_the_proposal_breaks(tmp_path):
    allowed_s = 0.5 * plan(tmp_path)[3][0]["added_delay_s"]
    _, budgets, takeovers, rows = plan(tmp_path, delta_q_s=allowed_s)
    assert all(row["feasible"] and row["added_delay_s"] <= allowed_s for row in rows)
    assert all(takeovers[budget.flow_id].schedule.size.sum() >= budget.r_min_bytes for budget in budgets)


def test_one_packet_a_window_escapes_epsilon_until_the_bytes_no_longer_fit(tmp_path):
    rows = plan(tmp_path, "single", load_factor=1.2, epsilon_s=0)[3]
    assert [(row["unmet"], row["distortion_s"]) for row in rows] == [("r_min_bytes", None), (None, None), (None, None)]


def test_each_part_of_an_adapting_attackers_shape_does_what_it_says(tmp_path):
    world, traffic = load("tiny", tmp_path)
    planner, budgets = (
        Planner(world, traffic, BURN_IN_US),
        budgets_of(world, traffic, BURN_IN_US, Budget(load_factor=5)),
    )

    def sent(draw=0, **changes):
        shape = Shape(5, enlargement=0, regularity=0, ramp=0, duty=1, period_s=10)._replace(**changes)
        takeovers, _ = planner.plan(budgets[:1], Attack(), functools.partial(shape.proposal, draw=draw))
        ts_us, size = takeovers[budgets[0].flow_id].schedule
        assert size.sum() == pytest.approx(budgets[0].r_min_bytes, rel=0.03)
        return (ts_us - budgets[0].start_us) / 1e6

    assert len(sent(enlargement=1)) < 0.7 * len(sent())
    assert np.diff(sent(regularity=1)).std() < 0.01 * np.diff(sent()).std()
    # A fifth of the bytes is the flow's own, and stays level.
    assert np.mean(sent(ramp=1, regularity=1) < 30) == pytest.approx(0.2 / 2 + 0.8 / 4, abs=0.01)
    assert np.mean(sent(duty=0.2, regularity=1) % 10 < 2) == pytest.approx(0.2 * 0.2 + 0.8, abs=0.01)
    assert np.array_equal(sent(), sent())
    assert not np.array_equal(sent(), sent(draw=1))
