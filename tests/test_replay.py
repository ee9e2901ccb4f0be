import itertools
import math

import naive.queues
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from nosgate.paper import replay
from nosgate.paper.detectors.gating import Spans
from nosgate.paper.replay import Arrivals, BusyPeriods, DelayTail, Gating, Link, busy_periods
from nosgate.paper.spread import MOST_PIECES, spread
from nosgate.udfs.plain_replay import mean_delay_us

LINK_BPS = 1e6  # 8 µs a byte
traces = st.lists(st.tuples(st.integers(0, 40_000), st.integers(0, 4), st.integers(40, 1500)), min_size=1, max_size=40)
gates = st.lists(st.tuples(st.integers(0, 4), st.integers(0, 40_000), st.integers(1, 20_000)), max_size=3)


def periods_of(trace, buffer_ms=math.inf):
    ts_us, flow, size = np.array(sorted(trace, key=lambda packet: packet[:2])).T.copy()
    device = (flow // 3).astype(np.int32)
    return BusyPeriods.of(Arrivals.plain(ts_us, size, flow)._replace(device_id=device), Link(LINK_BPS, buffer_ms))


def spans_of(rows):
    key, start, length = np.array(rows, int).reshape(-1, 3).T
    return Spans.merged(key, start, start + length)


@given(traces, gates, gates)
def test_equals_exact_gps(trace, flow_gates, device_gates):
    periods = periods_of(trace)
    _, ts_us, size, flow, device, *_ = (values.tolist() for values in periods.arrivals)

    def is_gated(rows, key, now):
        return any(of == key and start <= now < start + length for of, start, length in rows)

    queues = [f"device {d}" if is_gated(device_gates, d, t) else f for t, f, d in zip(ts_us, flow, device, strict=True)]
    weights = [
        1 / 16 if q != f or is_gated(flow_gates, f, t) else 1 for t, f, q in zip(ts_us, flow, queues, strict=True)
    ]
    expected, tags = naive.queues.wfq_delays(ts_us, size, queues, weights, LINK_BPS)
    # Floats may break a tie between tags that were reached by different sums.
    assume(len(set(tags)) == len(set(zip(tags, ts_us, strict=True))))
    gating = Gating(spans_of(flow_gates), spans_of(device_gates), 1 / 16)
    np.testing.assert_allclose(periods.wfq_us(gating), expected, atol=1e-6)
    np.testing.assert_allclose(periods.wfq_us(gating, periods.wfq_us(Gating())), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_equals_exact_gps_when_weights_change_within_a_backlog(seed):
    random = np.random.default_rng(seed)
    ts_us, flow, size = (random.integers(*ends, 80).tolist() for ends in ((0, 400_000), (0, 5), (500, 1500)))
    ts_us.sort()
    rows = [(of, start + 9000 * of, 40_000) for of in range(3) for start in range(0, 400_000, 90_000)]
    weights = [
        1 / 16 if any(of == f and start <= t < start + length for of, start, length in rows) else 1
        for t, f in zip(ts_us, flow, strict=True)
    ]
    delays = periods_of(list(zip(ts_us, flow, size, strict=True))).wfq_us(Gating(spans_of(rows), weight=1 / 16))
    np.testing.assert_allclose(delays, naive.queues.wfq_delays(ts_us, size, flow, weights, LINK_BPS)[0], atol=1e-6)


@given(traces, gates)
def test_conserves_work_and_keeps_each_flows_order(trace, flow_gates):
    periods = periods_of(trace)
    packets = periods.arrivals
    start_us = packets.ts_us + periods.wfq_us(Gating(spans_of(flow_gates), weight=1 / 16))
    free_us, unsent = 0, set(range(len(start_us)))
    for packet in np.argsort(start_us):
        assert start_us[packet] == pytest.approx(max(free_us, min(packets.ts_us[other] for other in unsent)))
        free_us = start_us[packet] + 8 * packets.size[packet]
        unsent.remove(packet)
    assert free_us == pytest.approx((packets.ts_us + periods.fifo_us() + 8 * packets.size)[-1])
    for flow in range(5):
        assert np.all(np.diff(start_us[packets.flow_id == flow]) > 0)


def test_a_tie_goes_to_the_first_packet_and_nothing_is_pre_empted():
    assert periods_of([(0, flow, 100) for flow in range(5)]).wfq_us(Gating()).tolist() == [0, 800, 1600, 2400, 3200]
    assert periods_of([(0, 0, 1000), (1, 1, 50)]).wfq_us(Gating()).tolist() == [0, 7999]
    # Packets that arrive together, or just as the link frees, are all there when it chooses.
    assert periods_of([(0, 0, 1000), (0, 1, 50)]).wfq_us(Gating()).tolist() == [400, 0]
    assert periods_of([(0, 0, 100), (1, 1, 1000), (800, 2, 50)]).wfq_us(Gating()).tolist() == [0, 1199, 0]


@pytest.mark.parametrize("seed", range(40))
def test_with_a_buffer_it_equals_the_obvious_queues(seed):
    random = np.random.default_rng(seed)
    buffer_ms, span_us = [(5, 900_000), (20, 900_000), (20, 400_000), (60, 400_000), (60, 100_000)][seed % 5]
    ts_us, flow, size = (random.integers(*ends, 120).tolist() for ends in ((0, span_us), (0, 6), (40, 1500)))
    ts_us.sort()
    rows = [(of, start + 9000 * of, 40_000) for of in range(3) for start in range(0, span_us, 90_000)]
    trace = sorted(zip(ts_us, flow, size, strict=True), key=lambda packet: packet[:2])
    ts_us, flow, size = zip(*trace, strict=True)
    weights = [
        1 / 4 if any(of == f and start <= t < start + length for of, start, length in rows) else 1 for t, f, _ in trace
    ]
    periods, gating = periods_of(trace, buffer_ms), Gating(spans_of(rows), weight=1 / 4)
    expected = naive.queues.limited_delays(ts_us, size, flow, weights, LINK_BPS, 125 * int(buffer_ms))
    assert np.isnan(expected).any()
    np.testing.assert_allclose(periods.wfq_us(gating), expected, atol=1e-6)
    np.testing.assert_allclose(periods.wfq_us(gating, periods.wfq_us(Gating())), expected, atol=1e-6)
    plain = naive.queues.limited_delays(ts_us, size, [0] * 120, [1] * 120, LINK_BPS, 125 * int(buffer_ms))
    np.testing.assert_allclose(periods.fifo_us(), plain, atol=1e-6)


@given(traces, st.sampled_from([1, 10, 30]), st.lists(st.integers(0, 40), max_size=4))
def test_a_buffer_bounds_the_plain_queue_and_no_cut_changes_a_delay(trace, buffer_ms, cuts):
    whole = periods_of(trace, buffer_ms)
    assert np.nanmax(whole.fifo_us()) <= 1000 * buffer_ms
    table = pa.table({name: getattr(whole.arrivals, name) for name in ("packet_id", "ts_us", "size", "flow_id")})
    edges = [0, *sorted(cuts), len(table)]
    chunks = [table[start:end] for start, end in itertools.pairwise(edges) if len(table[start:end])]
    parts = busy_periods([chunk.append_column("clique_id", [[0] * len(chunk)]) for chunk in chunks], [whole.link])
    np.testing.assert_allclose(np.concatenate([part.wfq_us(Gating()) for part in parts]), whole.wfq_us(Gating()))


@pytest.mark.parametrize("buffer_ms", [10, 30, math.inf])
@pytest.mark.parametrize("seed", range(4))
def test_a_period_starts_only_on_an_idle_link_and_knows_if_it_may_drop(seed, buffer_ms):
    random = np.random.default_rng(seed)
    periods = periods_of(random.integers((0, 0, 40), (600_000, 4, 1500), (60, 3)).tolist(), buffer_ms)
    _, ts_us, size, flow, *_ = (values.tolist() for values in periods.arrivals)
    starts = periods.period_edge[:-1].tolist()
    for queue in (flow, [0] * 60):
        delays_us = naive.queues.limited_delays(ts_us, size, queue, [1] * 60, LINK_BPS, 125 * buffer_ms)
        idle = naive.queues.finding_the_link_idle(ts_us, size, delays_us, LINK_BPS)
        assert set(starts) <= set(idle)
        assert starts == idle or periods.may_fill.any()
        assert np.repeat(periods.may_fill, np.diff(periods.period_edge))[np.isnan(delays_us)].all()


@pytest.mark.parametrize("seed", range(5))
def test_the_plain_replay_of_the_checks_equals_exact_gps(seed):
    random = np.random.default_rng(seed)
    ts_us, flow, size = (random.integers(*ends, 60) for ends in ((0, 400_000), (0, 5), (40, 1500)))
    ts_us.sort()
    expected, _ = naive.queues.wfq_delays(ts_us.tolist(), size.tolist(), flow.tolist(), [1] * 60, LINK_BPS)
    assert mean_delay_us(ts_us, size, flow, LINK_BPS) == pytest.approx(np.mean(expected))


def test_a_full_plain_queue_drops_the_newcomer_and_a_fair_one_the_longest_queues_last():
    periods = periods_of([(0, 0, 1000), (1, 0, 1000), (2, 0, 1000), (3, 1, 500)], buffer_ms=24)
    np.testing.assert_equal(periods.fifo_us(), [0, 7999, 15_998, np.nan])
    np.testing.assert_equal(periods.wfq_us(Gating()), [0, 11_999, np.nan, 7997])


def test_a_group_of_packets_keeps_those_that_fit_and_loses_the_rest():
    slices = pa.table({"ts_us": [0, 10**6], "size": [100_000, 500], "packet_count": [100, 5], "clique_id": [0, 0]})
    tail = DelayTail(2)
    for periods in busy_periods([slices], [Link(LINK_BPS, 80)]):
        tail.add(periods.fifo_us(), periods.arrivals.offered, periods.arrivals.kept)
    assert (tail.offered, tail.lost) == (105, 90)


def test_a_link_that_never_idles_is_cut_and_says_so(monkeypatch):
    monkeypatch.setattr(replay, "MAX_BUSY_PACKETS", 150)
    chunks = [pa.table({"ts_us": np.arange(at, at + 100), "size": [1500] * 100}) for at in range(0, 500, 100)]
    parts = list(busy_periods(chunks, [Link(LINK_BPS)]))
    assert [(len(part.fifo_us()), part.is_cut_short) for part in parts] == [(200, True), (200, True), (100, False)]


@given(st.lists(st.lists(st.floats(0, 1e6), max_size=300), max_size=6))
def test_a_tail_keeps_the_largest_delays(chunks):
    everything = sorted((delay for chunk in chunks for delay in chunk), reverse=True)
    tail = DelayTail(len(everything))
    for chunk in chunks:
        tail.add(np.array(chunk), *[np.ones(len(chunk), int)] * 2)
    assert tail.largest_us.tolist() == everything[: len(everything) // 100 + 3]


@given(
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 50), st.integers(0, 70_000)), min_size=1),
    st.sampled_from([1, 7]),
)
def test_spreading_a_logs_slices_keeps_each_windows_packets_and_bytes(slices, group):
    ts_us, packets, size = np.array(sorted(slices)).T
    pieces = spread(pa.table({"ts_us": ts_us, "packet_count": packets, "size": size}), group * MOST_PIECES)
    times = pieces["ts_us"].to_numpy()
    assert np.all(np.diff(times) >= 0)
    assert pieces["packet_count"].to_numpy().max(initial=0) <= group
    for name, totals in (("packet_count", packets), ("size", size)):
        by_window = np.bincount(times // 250_000, pieces[name].to_numpy(), minlength=5)
        assert by_window.tolist() == np.bincount(ts_us // 250_000, totals, minlength=5).tolist()
