"""Leads, notices and the verdict, through the whole pipeline."""

import itertools
import statistics
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from crafted import T0_US
from homes import DEVICE, HOUR_S, HOUR_US, beside, household, talker, write_table
from hypothesis import given
from hypothesis import strategies as st

import nosgate
from nosgate.basics.addresses import address_text, halves
from nosgate.paper.households.talk import UDP, Talker
from nosgate.review.gaps import Gaps
from nosgate.store import database

BURN_IN = "--set=calibration.burn_in=12h"
OTHERS = [
    {"name": "hub", "behaviour": "hub"},
    {"name": "camera", "behaviour": "camera"},
    {"name": "plug", "behaviour": "sensor"},
    {"name": "late", "behaviour": "sensor", "joins_h": 20},
]


def involves(last):
    return (pl.col("src_lo") == halves(f"192.168.1.{last}")[1]) | (pl.col("dst_lo") == halves(f"192.168.1.{last}")[1])


def in_hours(first, stop):
    return pl.col("ts_us").is_between(first * HOUR_US, stop * HOUR_US, "left")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A laptop that was infected before the recording began, in a home where several other things change."""
    events = [
        {"kind": "moving-beacon", "start_h": 0, "duration_s": 30 * HOUR_S, "quiet": True},
        {"kind": "new-chat", "start_h": 20},
        *({"device": name, "kind": "outage", "start_h": 15} for name in ("hub", "camera", "plug")),
    ]
    trace = household(events, hours=30, behaviour="laptop", others=OTHERS)
    is_from_outside = pl.col("src_lo") // 256 != halves(DEVICE)[1] // 256
    is_cut_off = is_from_outside | involves(10) | (pl.col("size") > 200)  # only small tries are left
    trace = trace.filter(~(involves(13) & in_hours(22, 30)), ~(is_cut_off & in_hours(15, 16)))
    visitor = Talker(halves("203.0.113.77")[1], 0, 0, np.random.default_rng(0))
    visitor.connect(np.array([25.0 * HOUR_S]), halves("192.168.1.12")[1], 8080, 3, 300, 900)
    folder = tmp_path_factory.mktemp("home")
    write_table(beside(trace, visitor), folder / "home.parquet", has_answers=True)
    channel = {address_text(0, peer) for peer in trace.filter(dst_port=4490)["dst_lo"]}
    return (
        folder,
        channel,
        nosgate.analyze(folder / "home.parquet", settings={"calibration.burn_in": "12h"}, data=folder),
    )


def test_a_channel_that_was_always_there_and_a_new_program_lead_and_gate_nothing(home):
    folder, channel, result = home
    first_two = {lead["port"]: lead for lead in result["leads"][:2]}
    assert first_two[4490]["peer_ip"] in channel and first_two[443]["peer_name"] == "push.chat.example"
    assert "other addresses on tcp/4490" in first_two[4490]["reason"] and "never looked" in first_two[4490]["reason"]
    assert "held a connection open" in first_two[443]["reason"]
    assert (
        nosgate.query("SELECT count(*) AS n FROM corpus.gates WHERE quantile IS NULL", data=folder)["n"][0].as_py() == 0
    )
    ranks = nosgate.query("SELECT rank FROM corpus.leads ORDER BY score DESC, rank", data=folder)["rank"].to_pylist()
    assert ranks == list(range(1, len(ranks) + 1))


def test_each_change_is_one_notice(home):
    told = [
        (each["kind"], each["device_ip"], round((each["start_us"] - T0_US) / HOUR_US)) for each in home[2]["notices"]
    ]
    assert told == [
        ("outage", None, 15),
        ("new-device", "192.168.1.14", 20),
        ("silent", "192.168.1.13", 22),
        ("reachable", "192.168.1.12", 25),
    ]


def test_the_terminal_and_the_report_show_both_apart_from_alerts(home, cli):
    folder, _, result = home
    cli.data = folder
    printed, page = cli("analyze", folder / "home.parquet", BURN_IN).out, Path(result["report"]).read_text()
    for text in (printed, page):
        assert (
            text.index("No alerts on 4 devices")
            < text.index("Leads")
            < text.index("push.chat.example")
            < text.index("Notices")
        )


def test_an_allowed_device_has_no_lead(home):
    settings = {"calibration.burn_in": "12h", "network.allow": DEVICE}
    leads = nosgate.analyze(home[0] / "home.parquet", name="allowed", settings=settings, data=home[0] / "other")[
        "leads"
    ]
    assert leads and DEVICE not in {lead["device_ip"] for lead in leads}


def test_a_quiet_tunnel_that_was_always_there_is_the_first_lead(cli, tmp_path):
    trace = household([{"kind": "dns-tunnel", "start_h": 0, "quiet": True}], hours=6, behaviour="laptop")
    result = cli.json("analyze", write_table(trace, tmp_path / "a.parquet", has_answers=True))
    assert (result["alerts"], result["leads"][0]["peer_name"]) == ([], "tunnel.example")


def test_a_lead_says_only_what_is_so_of_its_own_device(cli, tmp_path):
    tunnel, other, times_s = talker(), talker(), np.arange(0, 6.0 * HOUR_S, 20)
    other.address += 1
    names = [f"{number}.t.example" for number in range(len(times_s))]
    tunnel.send(times_s, tunnel.resolver, 53, 40_000, 80, 120, UDP, names)
    other.look_up(times_s[::30], ["1.t.example"] * 36)
    tunnel.connect(times_s[::30], tunnel.cloud + np.arange(36) % 4, 4490, 1, 90, 90)
    other.connect(times_s[::30], tunnel.cloud, 4490, 1, 90, 90)
    result = cli.json("analyze", write_table(beside(tunnel.packets(), other), tmp_path / "a.parquet"))
    reasons = [lead["reason"] for lead in result["leads"]]
    [asking] = (reason for reason in reasons if "ever new names" in reason)
    assert asking.startswith(DEVICE) and "1,080 times in 5.99 h, about every 20 s" in asking
    assert ["no other device" in reason for reason in reasons if "tcp/4490" in reason] == [False, False]
    assert result["notices"] == []


def test_the_rate_counts_only_the_time_in_which_devices_were_judged(cli, tmp_path):
    device = talker()
    device.connect(
        np.array([HOUR_S, 47.0 * HOUR_S]), halves("192.168.1.1")[1], 80, 2, 100, 100
    )  # a router, which only answers
    device.send(np.array([13.0 * HOUR_S]), halves("192.168.1.99")[1], 80, 40_000, 60)  # and nobody
    trace = beside(household([{"kind": "flood", "start_h": 40}], hours=48, behaviour="sensor"), device)
    result = cli.json("analyze", write_table(trace.filter(~in_hours(20, 32)), tmp_path / "a.parquet"), BURN_IN)
    assert (result["judged_device_days"], result["alerts_per_device_day"]) == pytest.approx((1, 1), rel=0.01)
    assert {each["device_ip"]: each["status"] for each in result["devices"]} == {
        DEVICE: "1 alert",
        "192.168.1.1": "makes no calls",
    }


def called_only():
    visitor = Talker(halves("203.0.113.77")[1], 0, 0, np.random.default_rng(0))
    visitor.connect(np.arange(0, 20.0 * HOUR_S, 600), halves("192.168.1.12")[1], 8080, 1, 300, 900)
    return visitor


@pytest.mark.parametrize(
    ("hours", "cause"),
    [
        ((0, 0), "no local device makes a call"),
        ((0, 11), "sent anything after it had learnt"),
        ((15, 20), "appear too late"),
    ],
)
def test_where_nothing_was_judged_the_verdict_gives_the_true_cause(cli, tmp_path, hours, cause):
    trace = beside(household(hours=20, behaviour="sensor").filter(in_hours(*hours)), called_only())
    result = cli.json("analyze", write_table(trace, tmp_path / "a.parquet"), BURN_IN)
    assert cause in result["verdict"] and "No alerts" not in result["verdict"]
    assert "too short" not in (result["verdict"] + cli.err).lower()
    assert (result["calibrated"], result["alerts_per_device_day"]) == (False, None)


def test_a_baseline_of_other_devices_is_not_called_too_short(cli, tmp_path):
    trace = household(hours=3, behaviour="sensor", others=OTHERS[:1])
    baseline = write_table(trace.filter(involves(10)), tmp_path / "baseline.parquet")
    capture = write_table(trace.filter(involves(11), in_hours(0, 2)), tmp_path / "a.parquet")
    assert "None of the devices is in the baseline" in cli.json("analyze", capture, "--baseline", baseline)["verdict"]


@pytest.mark.parametrize("seed", range(5))
def test_recorded_time_is_what_counting_minutes_gives(seed):
    random = np.random.default_rng(seed)
    busy = np.cumsum(random.choice([1, 30, 120, 121, 500], 40))
    pauses = [range(a + 1, b) for a, b in itertools.pairwise(busy) if b - a > 120]
    missing, (first, stop) = (
        {minute for pause in pauses for minute in pause},
        np.sort(random.integers(0, busy[-1], (2, 20)), axis=0),
    )
    recorded_us = Gaps(pl.DataFrame({"minute": busy})).recorded_us(first * 60_000_000, stop * 60_000_000)
    assert (recorded_us // 60_000_000).tolist() == [
        len(set(range(a, b)) - missing) for a, b in zip(first, stop, strict=True)
    ]


@given(st.lists(st.integers(1, 6), min_size=1, max_size=12))
def test_a_median_from_counts_is_the_median(values):
    with database.connect() as connection:
        connection.execute(database.query_text("create_macros"))
        counts = "SELECT x, sum(count(*)) OVER (ORDER BY x) AS so_far FROM unnest($values) AS given(x) GROUP BY x"
        query = f"SELECT median_of_counts(x, so_far, len($values)) FROM ({counts})"
        assert connection.sql(query, params={"values": values}).fetchall() == [(statistics.median(values),)]
