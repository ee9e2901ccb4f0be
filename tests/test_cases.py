"""A device's related alerts and suspects are one case, which is told once, in order, and truthfully about time."""

import itertools
import json
import shlex
from dataclasses import replace
from pathlib import Path

import pytest
from browsing import DESKTOP, PHONE, assert_fits, browser, console, visit_every_view, visiting  # noqa: F401
from crafted_logs import DEVICE, START_S, conn, zeek
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect
from shared_files import needs_shared, sample
from sited import DAY, HOUR, SECOND, A, B, at, between, home, scan, webhook, write

import nosgate
from nosgate.model.alerts import Alert
from nosgate.model.cases import CaseBook
from nosgate.model.leads import Lead
from nosgate.model.stories import Chronicle, Extent, topic_of
from nosgate.model.unjudged import Gap
from nosgate.sites.news import is_news
from nosgate.store import site_database
from nosgate.store.site import Site

MASTER, INTRUDER = "203.0.113.9", "198.51.100.66"
STORY = ["prelude", "prelude", "suspect", "alert", "alert"]


def alert(began_h, last_h=None, kind="flood", peer="198.51.100.1", **fields):
    began_us, last_us = int(began_h * HOUR), int((last_h or began_h) * HOUR)
    times = {"began_us": began_us, "start_us": began_us, "last_us": last_us, "end_us": last_us + 30 * SECOND}
    own = {"device": A, "device_ip": A, "level": "device", "proto": 6, "port": 80, "has_baseline": True}
    return Alert(**own | times | fields, kind=kind, peer_ip=peer, parties=[peer])


def suspect(began_h, last_h, peer=MASTER):
    times = {"began_us": int(began_h * HOUR), "last_us": int(last_h * HOUR)}
    own = {"device": A, "device_ip": A, "peer_name": None, "proto": 6, "port": 6667}
    return Lead(**own | times, rank=1, score=1, reason="", peer_ip=peer, party=peer)


def case_ids(*members):
    CaseBook().enter_all((each, getattr(each, "is_muted", False)) for each in members)
    return [each.case_id for each in members]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.sampled_from([A, B]), st.integers(1, 300), st.integers(0, 40)), max_size=12))
def test_cases_are_the_chains_of_a_devices_alerts_within_a_day(spans):
    alerts = [alert(began_h, began_h + hours, device=device) for device, began_h, hours in spans]
    chains = [{place} for place in range(len(alerts))]
    for (one, first), (other, second) in itertools.combinations(enumerate(alerts), 2):
        apart_us = max(first.began_us, second.began_us) - min(first.last_us, second.last_us)
        if first.device == second.device and apart_us <= DAY:
            for place in (joined := chains[one] | chains[other]):
                chains[place] = joined
    ids = case_ids(*alerts)
    assert [{place for place, other in enumerate(ids) if other == own} for own in ids] == chains


def test_what_never_ends_holds_no_case_open():
    adverts, backup = alert(1, 900, "listed", "192.0.2.1"), alert(1, 900, "upload", is_muted=True)
    assert len(set(case_ids(adverts, backup, alert(2), alert(800)))) == 4
    assert case_ids(alert(1, 9, "listed", MASTER), alert(2), suspect(3, 9)) == [0, 0, 0]
    look_ups = [alert(1, kind=kind, port=53, peer_name=name) for kind, name in (("listed", "a.example"), ("dns", None))]
    assert case_ids(*look_ups) == [1, 0]  # they share only the resolver


def test_a_member_that_bridges_two_cases_changes_no_id():
    assert case_ids(alert(1, case_id=0), alert(99, case_id=1), suspect(1, 99)) == [0, 1, 1]


@pytest.mark.parametrize(
    ("told", "new", "is_sent"),
    [
        (alert(1), alert(9), False),
        (alert(1), alert(9, kind="beacon"), False),
        (alert(1), suspect(1, 9), False),
        (suspect(1, 99), suspect(1.5, 99, INTRUDER), False),
        (alert(1, 9, gate="enforced"), alert(5, gate="enforced"), False),
        (alert(1), alert(9, kind="upload"), True),
        (alert(1, kind="beacon"), alert(9), True),
        (alert(1, kind="listed"), alert(9, kind="beacon"), True),
        (suspect(1, 9), alert(9, kind="beacon"), True),
        (suspect(1, 99), suspect(3, 99, INTRUDER), True),
        (alert(1), alert(200), True),
        (alert(1), alert(1.1, gate="enforced"), True),
        (alert(1, gate="lifted"), alert(9, gate="enforced"), True),
        (alert(1, gate="refused"), alert(1.1, gate="enforced"), True),
    ],
)
def test_only_something_graver_or_a_new_gate_is_another_message(told, new, is_sent):
    chapter = Chronicle(first_us=0, end_us=0, reviewed_us=0).chapter
    assert is_news(chapter(new), [chapter(told)]) == is_sent


def test_the_edges_of_a_gap_and_of_a_review_are_no_beginning_and_no_end():
    channel = suspect(50, 60)
    extent = Extent(channel.began_us, channel.last_us, 90 * SECOND, looked_from_us=0)
    whole = Chronicle(first_us=0, end_us=99 * HOUR, reviewed_us=99 * HOUR, extents={topic_of(channel): extent})
    gaps = [Gap(start_us=40 * HOUR, end_us=50 * HOUR), Gap(start_us=60 * HOUR, end_us=70 * HOUR)]
    variants = {
        ("seen", "ended"): whole,
        ("after a gap", "cut"): replace(whole, gaps=gaps),
        ("unknown", "ended"): replace(whole, extents={topic_of(channel): extent._replace(looked_from_us=50 * HOUR)}),
        ("seen", "running"): replace(whole, end_us=61 * HOUR, reviewed_us=60 * HOUR, has_stopped=False),
    }
    assert [(each.chapter(channel).start, each.chapter(channel).course) for each in variants.values()] == list(variants)


def probes(at_s, net):
    return [conn(at_s + n / 4, 0, peer=f"{net}.{n}", service=23, out=(1, 40), back=(0, 0)) for n in range(1, 200)]


def infection(hours=8):
    """A login after an hour, a download, a channel to the same server, and two scans. Its maker's updates are old habit."""
    updates = [conn(at_s, port=2000 + at_s // 600, back=(90, 99_000)) for at_s in range(0, hours * 3600, 600)]
    login = conn(3700, 60, INTRUDER, DEVICE, 40_000, 22, out=(30, 4000), back=(30, 6000))
    knock = conn(3650, 1, "198.51.100.67", DEVICE, 40_000, 22, out=(3, 180), back=(2, 140))
    download = conn(3720, 2, peer=MASTER, service=80, back=(90, 120_000))
    calls = [conn(at_s, peer=MASTER, port=9000 + at_s // 60, service=6667) for at_s in range(3900, hours * 3600, 60)]
    rows = [*updates, login, knock, download, *calls, *probes(5 * 3600, "192.0.2"), *probes(7 * 3600, "198.18.0")]
    return sorted(rows, key=lambda row: row["ts"])


def logged(path, rows):
    path.write_text(zeek("conn", rows))
    return path


@pytest.fixture(scope="module")
def infected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    return nosgate.analyze(logged(folder / "conn.log", infection()), data=folder)


def test_a_capture_tells_one_story_in_order(infected):
    [case] = infected["cases"]
    login, download, channel, *_ = chapters = case["chapters"]
    assert [each["what"] for each in chapters] == STORY
    assert f"SSH session from {INTRUDER}" in login["reason"] and f"120 kB from {MASTER}" in download["reason"]
    assert (channel["began_us"], channel["start"], channel["course"]) == ((START_S + 3900) * SECOND, "seen", "cut")
    assert [each["course"] for each in chapters[3:]] == ["ended", "ended"]
    assert "They are one case." in infected["verdict"] and "under way" not in infected["verdict"]
    events = map(json.loads, Path(infected["alerts_eve"]).read_text().splitlines())
    assert [each["nosgate"]["case_id"] for each in events] == [each["case_id"] for each in infected["alerts"]] == [0, 0]
    assert {(each["is_suspect"], each["case_id"]) for each in infected["leads"]} == {(True, 0), (False, None)}


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_a_case_is_one_card_whose_steps_open(browser, infected, width):  # noqa: F811
    with visiting(browser, Path(infected["report"]).as_uri(), width) as page:
        expect(page.locator("article")).to_have_count(1)
        expect(page.locator("article li")).to_contain_text(["SSH", "downloaded", "tcp/6667", "192.0.2.", "198.18.0."])
        assert_fits(page)
        assert sum("The count against its limit" in view for view in list(visit_every_view(page))) == 2


def test_a_site_keeps_the_id_as_the_case_grows_and_sends_only_what_is_graver(cli, tmp_path):
    rows, sent = infection(), []
    with webhook() as receiver:
        for from_h, to_h in itertools.pairwise([0, 4, 6, 8]):
            part = logged(
                tmp_path / f"{to_h}.log", [row for row in rows if from_h <= (row["ts"] - START_S) / 3600 < to_h]
            )
            cli("analyze", part, "--site=home", f"--set=notify.urls={receiver.url}")
            sent.append(len(receiver.messages))
    assert sent == [1, 2, 2] and all("SSH session" in each["message"] for each in receiver.messages)
    status = cli.json("status")
    assert [(case["case_id"], [each["what"] for each in case["chapters"]]) for case in status["cases"]] == [(0, STORY)]
    assert not any("could not be sent" in problem for problem in status["problems"])
    both = "SELECT case_id FROM site.alerts UNION ALL SELECT case_id FROM site.leads WHERE is_suspect"
    assert cli.rows(both) == [{"case_id": 0}] * 3
    printed = cli("status").out
    assert printed.count("Case 0") == 1 and printed.index("SSH") < printed.index("6667") < printed.index("198.18.0.")


def test_the_console_mutes_one_step_of_a_case(cli, tmp_path, browser):  # noqa: F811
    cli("analyze", logged(tmp_path / "conn.log", infection()), "--site=home")
    with console(cli.data) as (address, _), visiting(browser, address, PHONE) as page:
        step = page.locator("article li").filter(has_text="tcp/6667")
        step.locator("summary").click()
        assert_fits(page)
        step.get_by_role("button", name="Mute", exact=True).click()
        expect(page.locator("article li")).to_have_count(4)
    assert [mute["peer"] for mute in cli.json("mute")["mutes"]] == [MASTER]


def test_one_import_joins_the_alerts_that_a_suspect_spans(cli, tmp_path):
    rows = [conn(at_s, peer=MASTER, port=9000 + at_s // 120, service=6667) for at_s in range(0, 50 * 3600, 120)]
    rows = sorted([*rows, *probes(3600, "192.0.2"), *probes(48 * 3600, "198.18.0")], key=lambda row: row["ts"])
    result = cli.json("analyze", logged(tmp_path / "conn.log", rows), "--site=home")
    assert [each["case_id"] for each in result["alerts"]] == [0, 0]
    assert "already under way when the recording began" in result["verdict"]


def test_a_suspect_keeps_its_beginning_when_that_has_left_the_days_that_are_looked_over(cli, tmp_path):
    rows = infection(hours=6 * 24)
    for days in ((0, 3), (3, 5), (5, 6)):
        part = [row for row in rows if days[0] <= (row["ts"] - START_S) / 86_400 < days[1]]
        cli("analyze", logged(tmp_path / f"{days[1]}.log", part), "--site=home")
    [case] = (status := cli.json("status"))["cases"]
    assert status["suspects"][0]["began_us"] > case["began_us"] + DAY
    assert (case["case_id"], case["began_us"], case["start"]) == (0, (START_S + 3900) * SECOND, "seen")
    assert [each["what"] for each in case["chapters"]] == STORY


def test_what_was_muted_does_not_stand_for_a_later_alert(cli, tmp_path):
    def flood_of(at_s, peer):
        return [conn(at_s, 5, peer=peer, proto="udp", out=(50_000, 30_000_000), back=(0, 0)), conn(at_s + 600)]

    with webhook() as receiver:
        urls = f"--set=notify.urls={receiver.url}"
        [first] = cli.json("analyze", logged(tmp_path / "a.log", flood_of(0, MASTER)), "--site=home", urls)["alerts"]
        cli(*shlex.split(first["mute_command"])[1:])
        cli("analyze", logged(tmp_path / "b.log", flood_of(3600, INTRUDER)), "--site=home", urls)
    assert [INTRUDER in each["message"] for each in receiver.messages] == [False, True]


@pytest.mark.parametrize("keeping", ["--state", "--site"])
def test_a_streams_events_keep_their_case_over_a_restart(cli, tmp_path, keeping):
    scans = [scan(at(hours), device, net=f"203.0.{hours}") for hours, device in ((1, A), (2, B), (9, A), (40, A))]
    traffic, events = home(41, *scans, rate=0.003), []
    for name, hours in {"a": (0, 5), "b": (5, 41)}.items():
        part = write(tmp_path / f"{name}.pcap", between(traffic, *hours))
        lines = cli("watch", part, keeping, tmp_path / "state" if keeping == "--state" else "home").out
        events += map(json.loads, lines.splitlines())
    for event_type in ("alert", "alert_end"):
        assert [each["nosgate"]["case_id"] for each in events if each["event_type"] == event_type] == [0, 1, 0, 2]


def test_the_alerts_of_an_older_site_get_their_cases(tmp_path, monkeypatch):
    spans = [(A, 1, 50), (B, 2, 3), (A, 3, 4), (A, 60, 61), (A, 99, 99)]
    fixed = dict.fromkeys(("level", "detector", "kind", "reason", "first_reason"), "") | {"parties": []}
    fixed |= dict.fromkeys(("start_us", "end_us", "is_muted_by_watcher", "import_id"), 0)
    with monkeypatch.context() as older:
        older.setattr(site_database, "MIGRATIONS", ())
        with site_database.SiteDatabase.created(Site(tmp_path, "home")) as database:
            for alert_id, (device, began_h, last_h) in enumerate(spans):
                own = {"alert_id": alert_id, "device": device, "began_us": began_h * HOUR, "last_us": last_h * HOUR}
                database.put("alerts", fixed | own)
    with site_database.SiteDatabase(Site(tmp_path, "home")) as database:
        assert database.values("SELECT case_id FROM alerts ORDER BY alert_id") == [0, 1, 0, 0, 4]


@pytest.mark.parametrize(
    ("before_s", "after_s", "truth"), [(0, 0, ("under way", "cut")), (900, 900, ("seen", "ended"))]
)
def test_a_scan_is_cut_off_only_if_it_reaches_the_edges(cli, tmp_path, before_s, after_s, truth):
    rows = [conn(-before_s), *probes(2, "198.18.0"), conn(54 + after_s)]
    [case] = cli.json("analyze", logged(tmp_path / "conn.log", rows))["cases"]
    assert (case["start"], case["course"]) == truth


@needs_shared
def test_a_real_tunnel_runs_from_the_first_packet_to_the_last(cli):
    tunnel = sample("dns-tunnel-iodine.pcap")
    result, printed = cli.json("analyze", tunnel), cli("analyze", tunnel).out
    [case] = result["cases"]
    assert (case["start"], case["course"], case["began_us"]) == ("under way", "cut", result["input"]["first_us"])
    assert result["input"]["last_us"] - case["last_us"] < SECOND
    assert "already under way when the recording began" in result["verdict"] and "still going on" in printed
    with webhook() as receiver:
        cli("analyze", tunnel, "--site=home", f"--set=notify.urls={receiver.url}")
    assert "already under way" in receiver.messages[0]["message"] and "It began" not in receiver.messages[0]["message"]


@needs_shared
def test_a_real_bot_is_let_in_fetched_commanded_and_then_floods(cli):
    [case] = cli.json("analyze", sample("iot23-34-1.conn.log.labeled"))["cases"]
    words = ["inbound SSH session", "downloaded", "tcp/6667", *["unanswered packets"] * 6]
    assert all(word in chapter["reason"] for word, chapter in zip(words, case["chapters"], strict=True))
