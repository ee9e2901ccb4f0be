"""The console: what an owner can see and change in it, and who is kept out."""

import base64
import http.client
import json
import signal
import time
from urllib.parse import urlsplit

import pytest
from browsing import PHONE, assert_fits, browser, console, visit_every_view, visiting  # noqa: F401
from crafted import pcap
from playwright.sync_api import expect
from processes import wait_for
from shared_files import WEEK, needs_shared, sample
from sited import HOSTILE, PCAP_HEADER_BYTES, SHORT, A, B, C, at, between, home, hostile_logs, scan, watching, write

import nosgate
from nosgate.present.console import overview
from nosgate.store.site import Site


def test_an_owner_sees_an_alert_arrive_and_corrects_the_site(browser, cli):  # noqa: F811
    traffic = home(3, scan(at(2)))
    with watching(cli.data, SHORT) as watch:
        watch.stdin.write(pcap(between(traffic, 0, 1.9)))
        watch.stdin.flush()
        watch.stderr.readline()
        with console(cli.data) as (address, _), visiting(browser, address, PHONE) as page:
            expect(page.locator("header")).to_contain_text("Check the capture that feeds it")
            watch.stdin.write(pcap(between(traffic, 1.9, 2.01))[PCAP_HEADER_BYTES:])
            watch.stdin.flush()
            headline = page.get_by_role("heading", level=1)
            expect(page.locator("header")).to_contain_text(f"{A} scanned for targets")
            expect(headline).to_contain_text("nosgate itself needs attention")  # since the traffic is old
            assert_fits(page)

            page.get_by_role("combobox").select_option("2h")
            page.get_by_role("button", name="Mute", exact=True).click()
            expect(page.get_by_role("heading", name="Muted alerts")).to_be_visible()
            [mute] = cli.json("mute")["mutes"]
            assert (mute["device_ip"], mute["kind"], mute["until_us"] > at(4)) == (A, "scan", True)
            page.get_by_role("button", name="Unmute").first.click()
            expect(page.get_by_role("heading", name="Mutes")).to_be_hidden()
            assert cli.json("mute")["mutes"] == []

            page.get_by_role("link", name="See the evidence").click()
            expect(page.get_by_role("group", name="Chart: The count against its limit")).to_be_visible()
            page.evaluate("() => { location.hash = '#/' }")
            page.get_by_role("group", name="devices").get_by_role("link", name=B).click()
            page.get_by_label("Name").fill("Hall <b>lamp</b>")
            page.wait_for_timeout(2500)  # what is typed outlasts a refresh
            page.get_by_role("button", name="Save name").click()
            expect(headline).to_have_text(f"Hall <b>lamp</b> ({B})")
            page.get_by_text("It has changed for good").click()
            page.get_by_label("I am sure").check()
            page.get_by_role("button", name="Relearn").click()
            expect(page.locator("main .badge").first).to_have_text("Still learning")
            assert_fits(page)


def test_hostile_names_stay_text_and_a_lost_console_says_so(browser, cli, tmp_path):  # noqa: F811
    cli("analyze", hostile_logs(tmp_path / "logs"), "--site", "home")
    with console(cli.data) as (address, server), visiting(browser, address, allowed_errors=["ERR_CONNECTION"]) as page:
        expect(page.locator("header")).to_contain_text(HOSTILE)
        assert all(HOSTILE in text for text in visit_every_view(page))
        assert page.locator("main img, main script").count() == 0
        server.terminate()
        expect(page.get_by_role("alert")).to_contain_text("out of date")


def test_a_page_whose_server_has_hung_does_not_stay_green(browser, cli, tmp_path):  # noqa: F811
    shift_us = time.time_ns() // 1000 - at(2)
    until_now = [packet._replace(ts_us=packet.ts_us + shift_us) for packet in home(2)]
    cli("analyze", write(tmp_path / "a.pcap", until_now), "--site", "home", SHORT)
    with console(cli.data) as (address, server), visiting(browser, address) as page:
        expect(page.locator("header.good")).to_be_visible()
        assert page.url == address.partition("?")[0]
        server.send_signal(signal.SIGSTOP)
        try:
            expect(page.get_by_role("alert")).to_contain_text("does not answer")
            expect(page.locator("header.bad h1")).to_have_text("The present state is not known")
            expect(page).to_have_title("home: The present state is not known · nosgate")
        finally:
            server.send_signal(signal.SIGCONT)
        expect(page.get_by_role("alert")).to_be_hidden()
        expect(page.locator("header.good")).to_be_visible()


@pytest.fixture(scope="module")
def real_sites(tmp_path_factory):
    data = tmp_path_factory.mktemp("real")
    nosgate.analyze(sample("dns-tunnel-iodine.pcap"), site="attack", data=data)
    nosgate.analyze(WEEK, site="week", data=data)
    return data


@needs_shared
@pytest.mark.parametrize(("site", "said"), [("attack", "misused name look-ups"), ("week", "No new traffic")])
def test_real_sites(browser, real_sites, site, said):  # noqa: F811
    with console(real_sites, "--site", site) as (address, _), visiting(browser, address, PHONE) as page:
        expect(page.locator("header")).to_contain_text(said)
        assert len(list(visit_every_view(page))) >= 2


def test_the_answer_rests_on_every_alert_and_calls_no_silent_device_judged(cli, tmp_path, monkeypatch):
    traffic = home(3, scan(at(2), B), scan(at(2.5)), scan(at(2.8), net="203.0.114"))
    traffic = [packet for packet in traffic if C not in (packet.src, packet.dst) or packet.ts_us < at(0.5)]
    cli("watch", write(tmp_path / "a.pcap", traffic), "--site", "home", SHORT)
    cli("mute", "--device", A)
    monkeypatch.setattr(overview, "_MOST_ALERTS", 1)
    monkeypatch.setattr("nosgate.sites.status.troubles_of", lambda *_: [])  # which would take the headline
    page = overview.overview_of(Site(cli.data, "home"))
    assert (page["headline"], page["alert_count"], len(page["alerts"])) == (f"{B} scanned for targets", 3, 2)
    assert {each["device_ip"]: (each["state"], each["alerts"]) for each in page["devices"]} == {
        A: ("judged", 0),
        B: ("judged", 1),
        C: ("silent", 0),
    }


def ask(address, path="/api/data", body=None, **headers):
    """With the address's token, if it has one."""
    connection = http.client.HTTPConnection("127.0.0.1", urlsplit(address).port)
    if token := address.partition("?token=")[2]:
        headers["Authorization"] = f"Bearer {token}"
    sent = {"Content-Type": "application/json"} | {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(
        "GET" if body is None else "POST", path, body if isinstance(body, bytes | None) else json.dumps(body), sent
    )
    with connection.getresponse() as response:
        return response.status, response.read().decode(), response.headers


def basic(password):
    return "Basic " + base64.b64encode(f"me:{password}".encode()).decode()


def test_other_sites_and_rebound_names_can_neither_read_nor_change(cli, tmp_path):
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    with console(cli.data) as (address, _):
        assert address.startswith("http://127.0.0.1:")
        policy = ask(address, "/")[2]["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
        for host in ("evil.example", "127.0.0.1.evil.example", "[", ""):
            assert ask(address, Host=host)[0] == 403, host
        for headers in (
            {"Origin": "http://evil.example"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Sec_Fetch_Site": "same-site"},
            {"Content_Type": "text/plain"},
            {"Host": "evil.example", "Origin": "http://evil.example"},
        ):
            assert ask(address, "/api/mute", {"device": A}, **headers)[0] == 403, headers
        assert ask(address, "/api/name", {"device": A, "name": "x" * 5000})[0] == 413
        assert ask(address, f"/api/mute?device={A}")[0] == 405
        for path, body in (
            ("mute", b"{"),
            ("mute", []),
            ("mute", {"device": "\udcff", "peer": "\udcff"}),
            ("mute", {"device": A, "kind": "x"}),
            ("unmute", {"mute_id": 10**30}),
            ("lift", {"alert_id": 0}),
            ("nothing", {}),
        ):
            status, text, _ = ask(address, f"/api/{path}", body)
            assert status == 400 and json.loads(text)["error"], body
        assert [ask(address, f"/api/data?key={key}")[1] for key in ("alert/x", "device/x", "lead/x", "x")] == [
            "null"
        ] * 4
        assert cli.json("mute")["mutes"] == []
        assert ask(address, "/api/mute", {"device": A}, Origin=address.partition("/?")[0])[0] == 200
        assert "Cannot listen" in cli("console", "--port", urlsplit(address).port, code=2).err


def test_it_always_demands_the_token_and_trades_it_for_a_cookie(cli, tmp_path):
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    with console(cli.data, "--allow-name", "nas.example") as (address, _):
        bare, _, token = address.partition("/?token=")
        for path in ("/", "/api/data", "/nothing", "/?token=", "/?token=%FF", f"/?token={token[:-1]}"):
            status, _, headers = ask(bare, path)
            assert (status, headers["Set-Cookie"]) == (401, None), path
        for headers in ({}, {"Authorization": "Bearer"}, {"Authorization": "Basic \xff"}, {"Cookie": "nosgate-1=\xff"}):
            assert ask(bare, "/api/mute", {"device": A}, **headers)[0] == 401, headers
        assert cli.json("mute")["mutes"] == []
        assert ask(bare, Authorization=basic(token), Host="nas.example:80")[0] == 200
        assert ask(address, Host="192.168.1.5")[0] == 200
        assert ask(bare, f"/api/data?token={token}")[0] == 200
        status, _, headers = ask(bare, f"/a//evil.example?token={token}&b=c", Accept="text/html")
        assert (status, headers["Location"]) == (303, "./evil.example?b=c")
        assert "HttpOnly" in headers["Set-Cookie"] and token not in headers["Set-Cookie"]
        cookie = headers["Set-Cookie"].partition(";")[0]
        assert ask(bare, Cookie=cookie)[0] == 200
        assert ask(bare, Cookie=cookie, Sec_Fetch_Site="same-site")[0] == 403
    with console(cli.data) as (later, _):
        assert token not in later
        assert ask(later.partition("/?")[0], Cookie=cookie)[0] == 401


def test_a_chosen_password_is_not_printed_and_cannot_be_guessed_fast(cli, tmp_path, monkeypatch):
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    monkeypatch.setenv("NOSGATE_CONSOLE_PASSWORD", "of my own choice")
    with console(cli.data) as (address, server):
        assert "?" not in address and "choice" not in server.stdout.readline()
        status, _, headers = ask(address)
        assert (status, headers["WWW-Authenticate"].split()[0]) == (401, "Basic")
        assert ask(address, Authorization="Bearer of my own choice")[0] == 200
        cookie = ask(address, Authorization=basic("of my own choice"))[2]["Set-Cookie"].partition(";")[0]
        assert 429 in [ask(address, Authorization=f"Bearer {guess}")[0] for guess in range(20)]
        assert ask(address, Cookie=cookie)[0] == 200  # a guesser does not lock the owner out
        wait_for(lambda: ask(address, Authorization="Bearer of my own choice")[0] == 200)
    monkeypatch.setenv("NOSGATE_CONSOLE_PASSWORD", "short")
    assert "at least 8" in cli("console", code=2).err
