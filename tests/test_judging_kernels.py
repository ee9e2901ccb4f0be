"""The kernels behind the rules, each against its twin."""

import math
from unittest import mock

import naive.connections
import naive.evidence
import naive.recalls
import numpy as np
import polars as pl
import pytest
from crafted import T0_US, Packet, input_table
from hypothesis import given
from hypothesis import strategies as st
from naive.connections import ACK, FIN, IDLE_S, RST, SYN

from benchmarks.judging import judged, new_driver, progress_in
from nosgate.basics.arrays import with_columns
from nosgate.basics.clock import WINDOW_US
from nosgate.engine.connections.packets import ConnectionTracker, with_device_addresses
from nosgate.engine.identity.tracker import Tracker
from nosgate.engine.judging.rulebook import Rulebook
from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import Limit, Rule
from nosgate.udfs import ledger, limits, recall
from nosgate.udfs.expiring import LONG_AGO_S, ExpiringTable

# A baseline's seconds are negative. Keys are odd, and these three compete for one place.
rows_drawn = st.lists(st.tuples(st.integers(-40, 40), st.sampled_from([1, 257, 513]), st.integers(0, 5)), max_size=50)


@given(rows_drawn)
@pytest.mark.parametrize(
    ("kernel", "twin", "options"),
    [
        (recall.add_up, naive.recalls.earlier_sums, (7,)),
        (recall.count_busy_steps, naive.recalls.busy_steps, (3, 5)),
        (recall.count_distinct, naive.recalls.distinct, (20, 3)),
        (recall.keep_first, naive.recalls.firsts, (7,)),
    ],
    ids=["sums", "steps", "distinct", "firsts"],
)
def test_a_recall_is_what_the_earlier_rows_hold(kernel, twin, options, drawn):
    rows, table, answers = sorted(drawn, key=lambda row: row[0]), ExpiringTable(recall.ENTRY, 1024), []
    for first in range(0, len(rows), 20):
        second, key, value = np.array(rows[first : first + 20]).T.copy()
        recall.run(kernel, table, recall.Rows(second, key * 0, key, value), *options, out := key * 0)
        answers += out.tolist()
    assert answers == twin(rows, *options)


def test_a_full_table_drops_the_entries_of_the_device_that_filled_it_in_any_chunks():
    keys, left = np.arange(1, 4000, 2), []
    rows = recall.Rows(keys // 100, 1 + (keys > 20), keys, keys)
    for size in (len(keys), 7):
        table = ExpiringTable(recall.ENTRY, 256)
        for first in range(0, len(keys), size):
            piece = recall.Rows(*(each[first : first + size] for each in rows))
            recall.run(recall.add_up, table, piece, 99, piece.key * 0)
        assert sorted(table.live["value"][table.live["device_id"] == 1]) == list(range(1, 20, 2))
        assert len(table.entries) <= 256 and table.evicted > 0
        left.append(table.live.tolist())
    assert left[0] == left[1]


def test_guests_cut_a_chunk_only_where_they_must_and_are_judged_as_second_by_second(monkeypatch):
    """Each guest calls its server as it comes, and again once it has learnt. Only the odd ones go to another then."""
    calls = [(10 * guest, guest, "198.51.100.1") for guest in range(10)]
    calls += [(4000 + 10 * guest, guest, f"198.51.100.{1 + guest % 2}") for guest in range(10)]
    packets = input_table(
        [Packet(T0_US + at_s * 10**6, f"192.168.1.{10 + guest}", peer) for at_s, guest, peer in calls]
    )
    [progress], judges = progress_in(pl.DataFrame(packets)), []
    for size in (1, len(progress)):
        driver = new_driver({}, T0_US // WINDOW_US, T0_US // WINDOW_US + 1)
        judges.append(judge := driver.judges["nos-plus"])
        monkeypatch.setattr(judge, "_judge", pieces := mock.Mock(wraps=judge._judge))
        for rows in progress.iter_slices(size):
            judged(driver, rows)
    assert pieces.call_count == 2
    assert judges[0].samples.rows == judges[1].samples.rows
    assert judges[1].samples.rows["is_stranger"].to_pylist() == [False] * 10 + [False, True] * 5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("span_s", "measure", "any_device", "least"),
    [
        (10, "sum", 60, math.inf),
        (60, "sum", math.inf, 30),
        (600, "sum", 9000, 50),
        (60, "lowest", 9, math.inf),
        (60, "second lowest", 12, math.inf),
    ],
)
def test_the_scan_finds_the_hits_that_counting_second_by_second_does(seed, span_s, measure, any_device, least):
    random, burn_in_s, until_s = np.random.default_rng(seed), 3600, 9000
    level = np.repeat(random.choice([0.1, 1, 4], 60) * np.linspace(1, 6, 60), until_s // 60)
    amounts = random.poisson(level) * (random.random(until_s) < 0.6)
    second = np.flatnonzero(amounts)
    limit = Limit(
        span_s=span_s, measure=measure, any_device=any_device, least=least, why="", example=Calls(every_s=1, for_s=1)
    )
    book = Rulebook(
        [Rule(name="a", kind="other", counts=pl.lit(1), limits=(limit,), sentence="", advice="", must_not_fire={})]
    )
    devices = np.zeros(1, ledger.DEVICE)
    for name in ("last_s", "held_until_s", "ripened_s"):
        devices[name] = LONG_AGO_S
    devices["is_seen"], devices["learns_until_s"] = True, burn_in_s
    clock = np.array([(0, 0, burn_in_s, limits.PRIOR_EXPONENT)], ledger.CLOCK)
    counts = np.zeros((1, len(ledger.STEP_S), ledger.STEPS_KEPT, 1), np.int64)
    # So large a budget gives the least margin.
    history, totals = np.zeros((1, 1), ledger.HISTORY), np.zeros((1, 1), np.int64)
    figures = np.zeros((1, 1, ledger.FIGURES_KEPT), ledger.FIGURE)
    kept = ledger.Ledger(clock, book.table(1e9), devices, history, figures, counts, counts.copy(), totals, 1e9, 1.0)
    hits = limits.scan(kept, second * 10**6, second * 0, second < 0, amounts[second][None].copy(), until_s)[0]
    [entry], by_second = book.entries, dict(zip(second.tolist(), amounts[second].tolist(), strict=True))
    expected = naive.evidence.hits(
        by_second, entry.step_s, entry.steps, measure, any_device, least, 1.25, burn_in_s, until_s
    )
    assert hits[["time_s", "figure", "began_us", "since_began"]].tolist() == expected != []
    assert hits["total"].tolist() == [amounts[:time_s].sum() for time_s in hits["time_s"]]


@pytest.mark.parametrize(("peer", "is_outbound"), [("192.168.1.9", False), ("198.51.100.9", True)])
def test_a_dhcp_lease_is_no_call_of_the_server_unless_it_leaves_the_lan(peer, is_outbound):
    packets = input_table([Packet(T0_US, "192.168.1.1", peer, 67, 68)])
    progress = ConnectionTracker().progress(with_device_addresses(*Tracker((), devices=4).track(packets)))
    assert progress["is_outbound"].to_list() == [is_outbound]


@pytest.mark.parametrize("seed", range(10))
def test_connections_are_cut_answered_and_summed_as_by_hand(seed):
    random, ts_us, callers, last_us = np.random.default_rng(seed), T0_US + 10**6, {}, {}
    # The first call is answered, which shows that both directions are captured.
    drawn = [
        (T0_US, (9, "198.51.100.9", 80), True, SYN, 60),
        (T0_US + 1, (9, "198.51.100.9", 80), False, SYN | ACK, 60),
    ]
    for _ in range(300):
        ts_us += int(random.choice([1000, 400_000, 200 * 10**6], p=[0.6, 0.36, 0.04]))
        ends = (5000 + int(random.integers(3)), f"198.51.100.{random.integers(2)}", 443)
        is_sent, flags = bool(random.integers(2)), int(random.choice([SYN, SYN | ACK, ACK, ACK, FIN | ACK, RST]))
        if ts_us // 10**6 - last_us.get(ends, 0) // 10**6 >= IDLE_S:
            flags, callers[ends] = SYN, is_sent
        last_us[ends] = ts_us
        drawn.append((ts_us, ends, callers[ends] if flags == SYN else is_sent, flags, int(random.integers(40, 1500))))
    packets = [
        Packet(ts_us, "192.168.1.2", peer, own_port, port, 6)
        if is_sent
        else Packet(ts_us, peer, "192.168.1.2", port, own_port, 6)
        for ts_us, (own_port, peer, port), is_sent, _, _ in drawn
    ]
    table = with_columns(input_table(packets), tcp_flags=[row[3] for row in drawn], size=[row[4] for row in drawn])
    expected = naive.connections.progress(drawn)
    progress = ConnectionTracker().progress(with_device_addresses(*Tracker((), devices=4).track(table)))
    assert progress.select(list(expected[0])).to_dicts() == expected


def test_what_has_expired_is_not_saved_even_if_the_table_has_room():
    table, entries = ExpiringTable(recall.ENTRY, 1024), np.zeros(3, recall.ENTRY)
    entries["key"], entries["expires_s"] = [1, 3, 5], [99, 100, 101]
    table.live = entries
    assert len(table.live) == 3
    table.make_room(1, 100)
    assert table.live["key"].tolist() == [5]
