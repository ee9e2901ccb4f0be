"""The report in real browsers, and that what it shows is true to the data."""

import base64
import csv
import gzip
import io
import json
import re
from pathlib import Path

import pytest
from browsing import DESKTOP, PHONE, assert_fits, browser, saved_text, visit_every_view, visiting  # noqa: F401
from crafted import Packet, flood
from crafted_logs import DEVICE, conn, zeek
from playwright.sync_api import expect
from shared_files import WEEK, needs_shared, sample
from sited import HOSTILE, SECOND, A, B, C, at, home, hostile_logs, scan, write

import nosgate
from nosgate.engine.judging.curve import Curve
from nosgate.present.pages.shell import MODULES


def packed(result):
    """The report's data, by key."""
    blocks = re.findall(r'id="data:([^"]*)">([^<]*)<', Path(result["report"]).read_text())
    return {key: json.loads(gzip.decompress(base64.b64decode(text))) for key, text in blocks}


def address_of(result):
    return Path(result["report"]).as_uri()


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("pages")


@pytest.fixture(scope="module")
def crafted(data):
    """A floods while it learns, and scans later. C calls B inside the LAN. Of two labels, one is on calm traffic."""
    on_lan = [Packet(at(4) + n * SECOND, C, B, 50_000, 9000, payload=bytes(972)) for n in range(20)]
    traffic = home(
        8, flood(at(1), 3, dst="198.51.100.99"), scan(at(6)), on_lan, scan(at(8) - 20 * SECOND, C, 40, 0.5, "203.0.114")
    )
    labels = [(A, at(6), at(6.1)), (B, at(7), at(7.1))]
    (data / "labels.csv").write_text(
        "address,start,end\n" + "".join(f"{a},{b / 1e6},{c / 1e6}\n" for a, b, c in labels)
    )
    settings = {"calibration.burn_in": "3h"}
    return nosgate.analyze(
        write(data / "crafted.pcap", traffic), labels=data / "labels.csv", settings=settings, data=data
    )


@pytest.fixture(scope="module")
def real_attack(data):
    return nosgate.analyze(sample("dns-tunnel-iodine.pcap"), data=data)


@pytest.fixture(scope="module")
def quiet_week(data):
    return nosgate.analyze(WEEK, name="week", data=data)


@pytest.fixture(scope="module")
def hostile(data):
    return nosgate.analyze(hostile_logs(data / "hostile"), name="<i>x&amp;", data=data)


def test_the_count_is_what_the_rule_saw_and_the_connections_are_the_alerts_own(crafted):
    detail = packed(crafted)["alert/1"]
    # A call every half second, counted over 10 s, against the least limit of 20.
    assert [point[1:] for point in detail["curve"]["points"][:12]] == [[min(2 * n, 20), 20] for n in range(1, 13)]
    assert [point[0] for point in detail["curve"]["points"]].index(0) == 9
    assert detail["connection_count"] == detail["peer_count"] == sum(detail["timeline"]["calls"]) == 120
    own = {
        service
        for service, is_own in zip(*map(detail["connections"].get, ("service", "is_own")), strict=True)
        if is_own
    }
    assert own == {"tcp/2323"}


def test_the_page_is_true_to_the_data(crafted):
    data, by_address = packed(crafted), {device["device_ip"]: device for device in crafted["devices"]}
    overview = data["overview"]
    assert [(each["began_us"], each["course"]) for each in overview["alerts"]] == [
        (at(1), "ended"),
        (at(6), "ended"),
        (at(8) - 20 * SECOND, "cut"),
    ]
    assert [(each["label"], each["alert_id"]) for each in overview["incidents"]] == [(B, None), (A, 1)]
    assert "1 of 2 labelled incidents raised no alert." in overview["warnings"]
    for device in crafted["devices"]:
        timeline = data[f"device/{device['device']}"]["timeline"]
        assert (sum(timeline["sent_bytes"]), sum(timeline["received_bytes"])) == (
            device["sent_bytes"],
            device["received_bytes"],
        )
    assert by_address[B]["received_bytes"] - by_address[A]["received_bytes"] == 20 * 1000
    flooder = data[f"device/{by_address[A]['device']}"]
    assert flooder["usual"]["sent_bytes"] < 5000 < 10**6 < max(flooder["timeline"]["sent_bytes"])


@needs_shared
def test_a_wait_that_gates_make_longer_is_explained(data):
    result = nosgate.analyze(sample("iot23-44-1.csv"), settings={"queue.buffer_ms": "inf"}, data=data, queues=True)
    tails = {row["gating"]: row["p999_ms"] for row in result["queue_metrics"] if row["population"] == "collateral"}
    assert tails["oracle"] > 2 * tails["none"]
    assert any("wait behind its attack" in note for note in packed(result)["overview"]["queues"]["notes"])


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_an_alert_opens_onto_its_evidence_by_keyboard(browser, crafted, width):  # noqa: F811
    with visiting(browser, address_of(crafted), width) as page:
        expect(page.get_by_role("heading", level=1)).to_have_text("2 devices misbehaved")
        expect(page.locator("nav")).to_contain_text("Asia/Tokyo")
        card = page.locator("article").first
        expect(card).to_contain_text(
            re.compile(r"Ended.*would have slowed.*Unplug.*15 Nov 2023, 13:13 (GMT\+9|JST), for 60 s")
        )
        expect(page.get_by_role("listitem").filter(has_text="Missed")).to_contain_text(B)
        assert_fits(page)
        card.get_by_role("link").nth(1).focus()
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", level=1)).to_be_focused()

        chart = page.get_by_role("group", name="Chart: The count against its limit")
        chart.focus()
        for _ in range(3):
            page.keyboard.press("ArrowRight")
        expect(chart).to_contain_text(re.compile(r"Count4Limit20"))
        page.get_by_role("button", name="Zoom in").first.click()
        chart.locator(".u-over").hover()
        expect(chart).to_contain_text("Count20")

        table = page.get_by_role("group", name="connections", exact=True)
        table.get_by_role("searchbox").fill("no answer, 203.0.113.11")
        expect(table.locator("tbody tr")).to_have_count(11)
        for _ in range(2):
            table.get_by_role("button", name="Address").click()
        expect(table.locator("tbody tr").first).to_contain_text("203.0.113.119")
        rows = list(csv.DictReader(io.StringIO(saved_text(page, table.get_by_role("button", name="Save as CSV")))))
        assert (len(rows), rows[-1]["peer_ip"], rows[-1]["start_utc"]) == (
            11,
            "203.0.113.11",
            "2023-11-15T04:13:25.000Z",
        )
        assert_fits(page)

        page.get_by_role("link", name=A, exact=True).click()
        expect(page.get_by_role("group", name="peers").locator("tbody tr").first).to_contain_text(
            "198.51.100.10while learning"
        )
        expect(page.locator("article li")).to_have_count(2)
        assert_fits(page)


@needs_shared
def test_a_real_attack(browser, real_attack):  # noqa: F811
    with visiting(browser, address_of(real_attack), PHONE, color_scheme="dark") as page:
        expect(page.get_by_role("heading", level=1)).to_contain_text("misused name look-ups")
        assert "Asked for" in " ".join(visit_every_view(page))


@needs_shared
def test_a_quiet_week_says_what_it_is_worth(browser, quiet_week):  # noqa: F811
    with visiting(browser, address_of(quiet_week), PHONE) as page:
        expect(page.get_by_role("heading", level=1)).to_have_text("No alerts on 4 judged devices")
        worth = page.locator("section").filter(has_text="What was judged")
        expect(worth).to_contain_text(re.compile("4 devices against their own habits, from .*Making no calls"))
        assert len(list(visit_every_view(page))) >= len(quiet_week["devices"])


def test_hostile_names_stay_text(browser, hostile):  # noqa: F811
    with visiting(browser, address_of(hostile), PHONE) as page:
        expect(page.locator("nav")).to_contain_text("<i>x&amp;")
        expect(page.get_by_role("heading", level=1)).to_contain_text(f"{HOSTILE} ({DEVICE})")
        assert all(HOSTILE in text for text in visit_every_view(page))
        assert page.locator("main img, main script, main i").count() == 0
        saved = saved_text(page, page.get_by_role("group", name="devices").get_by_role("button", name="Save as CSV"))
        assert list(csv.reader(io.StringIO(saved)))[1][0] == f"'{HOSTILE} ({DEVICE})"


def test_the_browser_tests_notice_an_outside_request(browser, crafted):  # noqa: F811
    with pytest.raises(AssertionError, match=r"127\.0\.0\.1"), visiting(browser, address_of(crafted)) as page:
        page.evaluate("() => { new Image().src = 'http://127.0.0.1:1/x' }")
        page.wait_for_timeout(500)


def test_the_modules_can_be_joined_into_one_script():
    folder = Path(nosgate.__file__).parent / "present/pages/web"
    assert sorted(MODULES) == sorted(path.stem for path in folder.glob("*.js"))
    exported, declared = {}, []
    for module in MODULES:
        text = (folder / f"{module}.js").read_text()
        tops = re.findall(r"^(export )?(?:async )?(?:function|const) (\w+|\{[^}]*\})", text, re.MULTILINE)
        own = {name: bool(export) for export, names in tops for name in re.findall(r"\w+", names)}
        imported = set()
        for names, source in re.findall(r'^import \{([^}]*)\} from "./(\w+).js";', text, re.MULTILINE):
            imported |= (names := set(re.findall(r"\w+", names)))
            assert names <= exported[source], module
        called = set(re.findall(r"(?<![.\w])(\w+)\(|<\$\{(\w+)\}", text))
        assert {a or b for a, b in called} & set(declared) <= imported, module
        exported[module] = {name for name, is_exported in own.items() if is_exported}
        declared += own
    assert len(declared) == len(set(declared))


def test_a_long_count_is_thinned_out_and_keeps_its_peak():
    texts = dict.fromkeys(("entry_name", "counts", "why", "basis"), "")
    curve = Curve(**texts, is_bytes=False, is_sign=False, record=0, opened_s=0, step_s=1)
    for second in range(5000):
        curve._add([second, 999 if second == 1234 else 5, 3])
    assert (curve.step_s, len(curve.points)) == (32, 157)
    assert [point for point in curve.points if point[1] > 5] == [[1247, 999, 3]]


def test_alerts_on_scores_a_baseline_and_ipv6_are_shown(browser, data):  # noqa: F811
    in_ipv6 = [Packet(at(2) + n * SECOND // 4, "fd00::7", f"2001:db8::{n + 1}", 39_999, 23, 6, b"") for n in range(200)]
    files = write(data / "both.pcap", home(0.5, in_ipv6, flood(at(2.2), 3), start_h=2, rate=0.3))
    baseline = write(data / "baseline.pcap", home(1.5, rate=0.3))
    result = nosgate.analyze(files, baseline=baseline, settings={"detectors": "nos,nos-plus"}, data=data)
    assert {alert["kind"] for alert in result["alerts"]} == {"scan", "flood", "score"}
    with visiting(browser, address_of(result), PHONE) as page:
        assert "2001:db8::1" in " ".join(visit_every_view(page))


def test_without_scripts_the_report_still_gives_the_answer(hostile):
    text = Path(hostile["report"]).read_text().partition("<script")[0]
    assert "scanned for targets" in text and "new hosts on tcp/23" in text and "<img" not in text


def test_a_capture_that_is_too_short_does_not_look_clean(data):
    (data / "short.log").write_text(zeek("conn", [conn(at_s) for at_s in range(0, 600, 60)]))
    overview = packed(nosgate.analyze(data / "short.log", data=data))["overview"]
    assert (overview["headline"], overview["tone"]) == ("No device could be fully judged", "warn")
    assert "Too short" in overview["warnings"][0]
