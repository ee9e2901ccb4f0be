"""The simulation on a few fixed seeds, and whether its checks notice a site that lies. `./dev simulate` is the long run."""

import functools
import ipaddress
from dataclasses import replace

import polars as pl
import pytest
from simulation.checks import ALERTED, EXCUSED, STILL_LEARNING, Checks
from simulation.claims import Claims
from simulation.feeds import FEEDS, Given
from simulation.play import MOST_EXCUSED_SHARE, excused_share, play, summary
from simulation.recording import Recording
from simulation.story import ATTACKS, DAY_S, HOUR_S, MISHAPS, Event, Story, draw

SEEDS = (16, 109, 126, 131, 259, 845, 952)
played = functools.cache(lambda seed: play(draw(seed)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_site_is_never_blind_or_wrong_in_silence(seed):
    assert not played(seed).faults, f"{played(seed)}\nTo look into it: ./dev simulate --seed {seed} --keep FOLDER"


@pytest.mark.slow
def test_sites_seldom_excuse_themselves():
    outcomes = list(map(played, SEEDS))
    assert excused_share(outcomes) <= MOST_EXCUSED_SHARE, summary(outcomes)
    assert sum(outcome.attacks[ALERTED] for outcome in outcomes) >= len(SEEDS), summary(outcomes)


@pytest.mark.quick
def test_the_fixed_seeds_cover_each_feed_attack_and_mishap():
    stories = list(map(draw, SEEDS))
    assert {story.feed for story in stories} == set(FEEDS)
    assert {event.kind for story in stories for event in story.events} >= {*ATTACKS, *MISHAPS}


@pytest.mark.quick
def test_a_seed_always_gives_the_same_bytes():
    first, second = ([piece.body for piece in Recording(draw(SEEDS[2])).pieces] for _ in range(2))
    assert first == second


DEVICE, BEGINS_S = "192.168.1.10", 1_700_000_000
SCAN = Event(1, "scan", 2 * DAY_S, 10, 200, device=DEVICE)
UPLOAD = Event(2, "held-open upload", 3 * DAY_S, 20 * HOUR_S, 200_000_000, device=DEVICE)
STORY = Story(0, "log imports", BEGINS_S, 4 * DAY_S, False, (DEVICE,), (SCAN, UPLOAD), ())


def span_of(event):
    return tuple(int((BEGINS_S + at_s) * 10**6) for at_s in (event.at_s, event.end_s))


def alert(event, kind, **changes):
    began_us, end_us = span_of(event)
    times = {"began_us": began_us, "start_us": began_us, "end_us": end_us}
    told = {"kind": kind, "rule": kind, "reason": "", "device_ip": DEVICE, "peer_ip": f"198.18.{event.number}.1"}
    return {"alert_id": event.number, **times, **told, **changes}


def loss(event, records):
    return dict(zip(("first_us", "last_us"), span_of(event), strict=True), reason="too late", records=records)


SCAN_ALERT, UPLOAD_ALERT = alert(SCAN, "scan"), alert(UPLOAD, "upload")


def checked(story=STORY, given=0, judged=0, unjudged=0, stored_share=1.0, **lies):
    """The checks of a site that is right, but for these changes."""
    records = Recording(story).records
    sums = records.group_by("device", "peer", "port").agg((pl.col("sent_bytes") + pl.col("received_bytes")).sum())
    stored = {
        (DEVICE, str(ipaddress.ip_address(peer)), port): int(size * stored_share) for _, peer, port, size in sums.rows()
    }
    totals = {"given": len(records) + given, "judged": len(records) + judged, "unjudged": unjudged}
    claims = Claims([SCAN_ALERT, UPLOAD_ALERT], stored, {DEVICE: (BEGINS_S + DAY_S) * 10**6}, totals, [])
    return Checks(story, records, Given(len(records), len(records)), replace(claims, **lies))


LIES = {
    "none": ({}, set()),
    "sums that disagree": ({"unjudged": 1}, {"account"}),
    "a record that is counted nowhere": ({"given": -1, "judged": -1}, {"account"}),
    "a new record that passes for a repeat": ({"judged": -1, "unjudged": 1}, {"account"}),
    "silence": ({"alerts": [UPLOAD_ALERT]}, {"missed attack"}),
    "another device's alert": (
        {"alerts": [SCAN_ALERT | {"device_ip": "192.168.1.11"}, UPLOAD_ALERT]},
        {"missed attack", "false alert"},
    ),
    "an alert told twice": ({"alerts": [SCAN_ALERT, SCAN_ALERT, UPLOAD_ALERT]}, {"repeated alert"}),
    "a loss at another time": ({"alerts": [UPLOAD_ALERT], "losses": [loss(UPLOAD, 200)]}, {"missed attack"}),
    "a loss that is too small": ({"alerts": [UPLOAD_ALERT], "losses": [loss(SCAN, 1)]}, {"missed attack"}),
    "a loss without a cause": ({"alerts": [UPLOAD_ALERT], "losses": [loss(SCAN, 200)]}, {"needless excuse"}),
    "learning for ever": ({"alerts": [SCAN_ALERT], "learns_until_us": {DEVICE: None}}, {"missed attack"}),
    "lost bytes": ({"stored_share": 0.99}, {"bytes of a long connection", "bytes of ordinary calls"}),
    "bytes stored twice": ({"stored_share": 1.01}, {"bytes of a long connection", "bytes of ordinary calls"}),
}


@pytest.mark.quick
@pytest.mark.parametrize(("lie", "faults"), LIES.values(), ids=LIES)
def test_the_checks_notice_a_lie(lie, faults):
    assert {fault.kind for fault in checked(**lie).faults} == faults


@pytest.mark.quick
def test_true_excuses_are_accepted_and_counted():
    set_back, early = Event(3, "set back", SCAN.at_s - 60, shift_s=-1), replace(UPLOAD, at_s=HOUR_S)
    checks = checked(replace(STORY, events=(SCAN, early, set_back)), alerts=[], losses=[loss(SCAN, 200)])
    assert (checks.faults, checks.attacks) == ([], {EXCUSED: 1, STILL_LEARNING: 1})
