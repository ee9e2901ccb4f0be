"""What a device is taken for: where that is shown, and how its owner corrects it."""

from pathlib import Path

import numpy as np
import pytest
from browsing import DESKTOP, PHONE, assert_fits, browser, console, visiting  # noqa: F401
from crafted import Packet, frame, mac_of, pcap, pcap_of
from crafted_logs import DEVICE, conn, zeek
from playwright.sync_api import expect
from processes import wait_for
from sited import PCAP_HEADER_BYTES, SECOND, SHORT, A, B, C, add, alerts, at, between, home, watching, write

from nosgate.engine.engine import Engine, stream_settings
from nosgate.engine.identity.knowledge import Split
from nosgate.engine.judging.interface import Traffic
from nosgate.model.profiles import PROFILES

MAC_OF_A, NOT_JUDGED = mac_of(A).hex(":"), PROFILES["computer"].not_judged


def upload(hours, device=A):
    """50 MB in ten minutes, to a peer that answers."""
    peer, packets = f"203.0.113.{int(hours)}", []
    for place in range(1000):
        ts_us = at(hours) + place * 600_000
        packets.append(Packet(ts_us, device, peer, 50_000, 443, 6, bytes(50_000), place * 50_000))
        packets.append(Packet(ts_us + 1000, peer, device, 443, 50_000, 6, b"ok", 2 * place))
    return packets


def computers_log(path, from_h, to_h):
    """A computer that browses, and at the ninth hour sends 2 GB to the server that it calls all day."""
    rows = [conn(at_s, port=2000 + at_s // 300) for at_s in range(0, 12 * 3600, 300)]
    rows += [conn(100 + 20 * n, peer=f"{20 + n}.1.2.3", port=3000 + n) for n in range(80)]
    rows += [conn(9 * 3600 + 1, 1200, out=(1_500_000, 2 * 10**9), back=(700_000, 3 * 10**7))]
    own = [row for row in rows if from_h * 3600 <= row["ts"] - rows[0]["ts"] < to_h * 3600]
    path.write_text(zeek("conn", sorted(own, key=lambda row: row["ts"])))
    return path


def uploaders(found):
    return [(alert["device_ip"], round((alert["began_us"] - at(0)) / (3600 * SECOND))) for alert in found]


def profiles(devices):
    return {each["device_ip"]: (each["profile"], each["is_profile_given"]) for each in devices}


def test_the_setting_judges_a_capture_again(cli, tmp_path):
    path = computers_log(tmp_path / "conn.log", 0, 12)
    before = cli.json("analyze", path, SHORT)
    assert (profiles(before["devices"]), before["alerts"]) == ({DEVICE: ("computer", False)}, [])
    assert NOT_JUDGED in " ".join(cli("analyze", path, SHORT).out.split())
    after = cli.json("analyze", path, SHORT, f"--set=alerts.profiles={DEVICE}=Small")
    assert "upload" in [alert["kind"] for alert in after["alerts"]]
    assert profiles(cli.rows("FROM corpus.devices")) == {DEVICE: ("small", True)}


def test_a_computer_that_is_said_to_be_small_alerts_in_the_next_import(cli, tmp_path):
    cli("analyze", computers_log(tmp_path / "a.log", 0, 8), "--site", "home", SHORT)
    assert "Less is judged for: computer (1)." in cli("status").out
    assert cli.json("profile", "--device", DEVICE)["not_judged"] == NOT_JUDGED
    cli("profile", "--device", DEVICE, "small")
    cli("analyze", computers_log(tmp_path / "b.log", 8, 12), "--site", "home")
    assert "upload" in [alert["kind"] for alert in alerts(cli)]
    assert "the same" in cli("audit", "--site", "home", "--recompute").out
    assert "So far, that is computer." in cli("profile", "--device", DEVICE, "auto").out


def test_a_correction_outlasts_relearning_and_can_be_taken_back(cli, tmp_path):
    traffic = home(8, upload(4), upload(4, B), upload(7))
    add(cli, tmp_path / "a.pcap", between(traffic, 0, 1.5), SHORT)
    assert NOT_JUDGED in cli("profile", "--device", A, "computer").out
    assert "computer (set)" in cli("status", "--all").out and "computer (set)" in cli("profile").out
    cli("relearn", "--device", A)
    add(cli, tmp_path / "b.pcap", between(traffic, 1.5, 3))
    add(cli, tmp_path / "c.pcap", between(traffic, 3, 6))
    assert uploaders(alerts(cli)) == [(B, 4)]
    assert profiles(cli.rows("FROM site.devices")) == {A: ("computer", True), B: ("small", False), C: ("small", False)}
    assert profiles([cli.json("profile", "--device", A, "auto")]) == {A: ("small", False)}
    add(cli, tmp_path / "d.pcap", between(traffic, 6, 8))
    assert uploaders(alerts(cli)) == [(B, 4), (A, 7)]


@pytest.mark.parametrize("way", [A, MAC_OF_A.upper(), "command"])
def test_a_profile_stays_with_its_device_when_two_swap_addresses(cli, tmp_path, way):
    swapped = {A: B, B: A}

    def framed(packet):
        if packet.ts_us < at(2):
            return frame(packet)
        moved = packet._replace(src=swapped.get(packet.src, packet.src), dst=swapped.get(packet.dst, packet.dst))
        return frame(packet)[:12] + frame(moved)[12:]

    def give(from_h, to_h, *flags):
        packets = between(home(5, upload(4), upload(4, B)), from_h, to_h)
        (path := tmp_path / f"{from_h}-{to_h}.pcap").write_bytes(pcap_of([(p.ts_us, framed(p)) for p in packets]))
        return cli.json("analyze", path, SHORT, *flags)

    setting = [] if way == "command" else [f"--set=alerts.profiles={way}=computer"]
    give(0, 1.5, "--site=home", *setting)
    if not setting:
        cli("profile", "--device", A, "computer")
    give(1.5, 3, "--site=home")
    assert [alert["device"] for alert in give(3, 5, "--site=home")["alerts"]] == [mac_of(B).hex(":")]
    if setting:
        whole = give(0, 5, *setting)
        assert [alert["device"] for alert in whole["alerts"]] == [mac_of(B).hex(":")]
        assert any("Several devices had" in each for each in whole["warnings"]) == (way == A)


def test_the_command_wins_over_the_setting_which_a_site_remembers_until_it_is_emptied(cli, tmp_path):
    add(cli, tmp_path / "a.pcap", home(0.2), f"--set=alerts.profiles={A}=hub,192.168.1.99=hub")
    assert "names 192.168.1.99, and no local device" in cli.out + cli.err
    assert cli.json("profile", "--device", A, "server")["profile"] == "server"
    add(cli, tmp_path / "b.pcap", home(0.2, start_h=0.2))
    assert "hub, because the setting" in cli("profile", "--device", A, "auto").out
    add(cli, tmp_path / "c.pcap", home(0.2, start_h=0.4), "--set=alerts.profiles=")
    assert profiles(cli.json("profile")["devices"])[A] == ("small", False)


def test_a_saved_state_keeps_no_profile_that_is_no_longer_set(cli, tmp_path):
    traffic, state = home(6, upload(2), upload(5)), tmp_path / "state"
    first, second = (write(tmp_path / f"{hours}.pcap", between(traffic, hours, hours + 3)) for hours in (0, 3))
    assert cli.json("watch", first, "--state", state, SHORT, f"--set=alerts.profiles={A}=computer")["alerts"] == []
    assert len(cli.json("watch", second, "--state", state, SHORT)["alerts"]) == 1


def test_it_outlasts_a_split_and_does_not_pass_on_with_a_forgotten_id():
    driver, ids = Engine(stream_settings()).driver, np.array([1, 2])
    driver.start(0, 1000)
    driver.give_profiles({1: "hub", 2: "hub"})
    driver.step(Traffic(2 * SECOND), owners_of=None, splits=[Split(SECOND, (1,))])
    driver.forget(ids[1:])
    assert driver.profiles(ids) == ["hub", "small"]
    driver.give_profiles({2: "hub"})
    assert driver.profiles(ids) == ["small", "hub"]


def test_a_running_watch_takes_it_up(cli):
    traffic = home(5, upload(4), upload(4, B))
    with watching(cli.data, SHORT) as watch:
        watch.stdin.write(pcap(between(traffic, 0, 2)))
        watch.stdin.flush()
        watch.stderr.readline()
        wait_for(lambda: cli.json("profile")["devices"])
        assert "From now on" in cli("profile", "--device", A, "computer").out
        cli("relearn", "--device", C)  # it tells of this, and takes up both together
        wait_for(lambda: b"learns afresh" in watch.stderr.readline())
        watch.stdin.write(pcap(between(traffic, 2, 5))[PCAP_HEADER_BYTES:])
    assert uploaders(alerts(cli)) == [(B, 4)]


def test_bad_profiles_are_explained_and_change_nothing(cli, tmp_path):
    path, listed = write(tmp_path / "a.pcap", home(0.1)), ", ".join(PROFILES)
    for entry in (f"{A}=laptop", A, "kitchen=hub", "192.168.1.0/24=hub", "=hub"):
        assert listed in cli("analyze", path, f"--set=alerts.profiles={entry}", code=2).err
    assert "no local device" in cli("analyze", path, "--set=alerts.profiles=192.168.1.99=hub", code=2).err
    cli("watch", path, "--site", "home")
    assert f"{listed}, auto" in cli("profile", "--device", A, "laptop", code=2).err
    assert "no device 'toaster'" in cli("profile", "--device", "toaster", "hub", code=2).err
    assert "--device" in cli("profile", "hub", code=2).err
    assert not any(device["is_profile_given"] for device in cli.json("status")["devices"])


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_the_console_shows_and_corrects_it(browser, cli, tmp_path, width):  # noqa: F811
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    with console(cli.data) as (address, _), visiting(browser, address, width) as page:
        devices, facts = page.get_by_role("group", name="devices"), page.locator("main dl").first
        expect(devices.get_by_role("row", name=A)).to_contain_text("small")
        assert_fits(page)
        devices.get_by_role("link", name=A).click()
        page.get_by_label("Profile").select_option("computer")
        expect(page.locator("main .actions")).to_contain_text(NOT_JUDGED)
        page.get_by_role("button", name="Save profile").click()
        expect(facts).to_contain_text(NOT_JUDGED)
        assert_fits(page)
        assert profiles(cli.rows("FROM site.devices"))[A] == ("computer", True)
        page.get_by_label("Profile").select_option("auto")
        page.get_by_role("button", name="Save profile").click()
        expect(facts).to_contain_text(f"{PROFILES['small'].means} Its traffic suggests this so far.")


def test_a_report_shows_it(browser, cli, tmp_path):  # noqa: F811
    report = Path(cli.json("analyze", computers_log(tmp_path / "conn.log", 0, 12), SHORT)["report"])
    with visiting(browser, report.as_uri()) as page:
        row = page.get_by_role("group", name="devices").get_by_role("row", name=DEVICE)
        expect(row).to_contain_text("computer")
        row.get_by_role("link").click()
        expect(page.locator("main dl").first).to_contain_text(NOT_JUDGED)
