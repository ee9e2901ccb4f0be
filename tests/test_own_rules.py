"""The manual's rule, installed as another package would install it."""

import dataclasses
import logging
import re
import sys
from pathlib import Path

import polars as pl
import pytest
from crafted import T0_US, Packet, pcap
from test_watch import SCAN, SECOND, TRAFFIC, feed

import nosgate
from nosgate.engine import state
from nosgate.engine.engine import Engine
from nosgate.settings.load import settings_from

SOURCE = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/rules.md").read_text(), re.DOTALL)[0]
SETTINGS = {"detectors": "nos-plus", "calibration.burn_in": "65m"}
LETTERS = [
    packet
    for at in range(150)
    for packet in (
        Packet(T0_US + (4100 + 3 * at) * SECOND, "192.168.1.12", "203.0.113.25", 2000 + at, 25, 6),
        Packet(T0_US + (4100 + 3 * at) * SECOND + 9, "203.0.113.25", "192.168.1.12", 25, 2000 + at, 6),
    )
]
SPAMMING = sorted(packet for packet in TRAFFIC + LETTERS if packet.dport != 80)


@pytest.fixture
def install(tmp_path, monkeypatch):
    def add_to_the_path(source=SOURCE):
        info = tmp_path / "site/spam-1.dist-info"
        info.mkdir(parents=True)
        (info.parent / "spam.py").write_text(source)
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: spam\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[nosgate.rules]\nspam = spam:RULE\n")
        monkeypatch.syspath_prepend(info.parent)
        monkeypatch.delitem(sys.modules, "spam", raising=False)

    return add_to_the_path


def test_adding_it_keeps_all_that_was_learnt(tmp_path, install):
    assert len(SOURCE.splitlines()) < 60
    before = [packet for packet in SPAMMING if packet.ts_us < SCAN[0].ts_us]
    after, without = pcap(SPAMMING[len(before) :]), Engine(settings_from(SETTINGS))
    feed(without, pcap(before))
    state.save(tmp_path / "state", without, {})
    install()
    state.restore(tmp_path / "state", engine := Engine(settings_from(SETTINGS)), {})
    # The scan is too slow to be found without what was learnt.
    scan, spam = feed(engine, after)
    assert scan == feed(without, after)[0]
    assert (scan.rule, scan.has_baseline, engine.learning.devices) == ("scan", True, 0)
    assert (spam.rule, spam.has_baseline) == ("spam", False)
    assert spam.reason.startswith("192.168.1.12 opened 107 mail connections to 203.0.113.25 on tcp/25 in 10 min")


def test_one_that_fails_on_some_traffic_is_named_and_stops_no_other(install, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("nosgate"), "propagate", True)
    install(SOURCE.replace('pl.col("port")', 'pl.col("port").cast(pl.Int8)'))
    alerts = feed(Engine(settings_from(SETTINGS)), pcap(SPAMMING))
    assert [alert.rule for alert in alerts] == ["scan"]
    assert "The rule 'spam' failed" in caplog.text


def test_a_stored_capture_is_judged_again_with_it(cli, tmp_path, install):
    (tmp_path / "a.pcap").write_bytes(pcap(SPAMMING))
    command = ("analyze", tmp_path / "a.pcap", "--set=calibration.burn_in=65m")
    assert "spam" not in [alert["rule"] for alert in cli.json(*command)["alerts"]]
    install()
    assert "spam" in [alert["rule"] for alert in cli.json(*command)["alerts"]]
    assert "connections built" not in cli.err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"kind": "spam"}, nosgate.InputError, "Give one of"),
        ({"counts": pl.col("prot")}, nosgate.InputError, "prot"),
        ({"sentence": "sent {letters}"}, nosgate.InputError, "It may use"),
        ({"counts": pl.col("trace") == "a"}, nosgate.InputError, "trace"),
        ({"counts": pl.col("port").is_first_distinct()}, nosgate.CheckError, "looks at other rows"),
        (
            {"counts": pl.col("sent_bytes").cum_sum() * (pl.col("port") == 25)},
            nosgate.CheckError,
            "looks at other rows",
        ),
        (
            {"limits": (nosgate.Limit(span_s=60, least=1, busy_steps=7, why="", example=None),)},
            nosgate.InputError,
            "too few",
        ),
        ({"counts": pl.col("sent_bytes") / 1000}, nosgate.InputError, "whole number"),
        ({"counts": "is_opening"}, nosgate.InputError, "Polars expression"),
        ({"must_not_fire": []}, nosgate.InputError, "needs a dict"),
        ({"limits": ()}, nosgate.InputError, "tuple of limits"),
        ({"counts": pl.lit(0)}, nosgate.CheckError, "does not fire on its example"),
        ({"counts": pl.col("sent_bytes")}, nosgate.CheckError, "must not fire on a few snapshots"),
    ],
)
def test_a_mistake_in_it_is_named(change, error, message):
    exec(SOURCE, namespace := {})
    with pytest.raises(error, match=message):
        nosgate.check_rule(dataclasses.replace(namespace["RULE"], **change))
