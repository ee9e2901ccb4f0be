"""What devices are taken for, and what that spares them and does not. One home holds all cases, in Zeek's logs."""

import json
import random
import zlib

import polars as pl
import pytest
from crafted import T0_US
from homes import household
from shared_files import needs_shared
from sited import webhook

import nosgate
from benchmarks.judging import judged, new_driver, progress_in
from benchmarks.recordings import recording_of
from benchmarks.samples import BENIGN, LOOK_ALIKES, SAMPLES
from nosgate.engine.connections.seconds import end_of_second_us
from nosgate.engine.judging.interface import Traffic
from nosgate.engine.migrations.version_2 import _recalls_of_profiles

HOUR_S, THEN_S, END_S = 3600, 30 * 3600, 44 * 3600
STRANGER, MB = "203.0.113.9", 1_000_000


def lan(last):
    return f"192.168.1.{last}"


class Home:
    def __init__(self):
        self.calls, self.queries, self.random = [], [], random.Random(1)

    def call(self, at_s, device, peer, port=443, sent=900, received=3000, for_s=1, proto="tcp"):
        """A peer that is a name is looked up first."""
        row = {"ts": T0_US / 1e6 + at_s, "uid": f"C{len(self.calls)}", "id.orig_h": lan(device)}
        row["id.orig_p"] = 32_768 + len(self.calls) % 28_000
        if peer[0].isalpha():
            number = zlib.crc32(peer.encode())
            name, peer = peer, f"{20 + number % 60}.{number >> 8 & 255}.{number >> 16 & 255}.7"
            self.call(at_s - 0.1, device, lan(2), 53, 40, 60, 0.01, "udp")
            self.queries.append(self.calls[-1] | {"query": name, "answers": [peer], "TTLs": [60], "qtype_name": "A"})
        packets = {"orig_pkts": 5 + sent // 1400, "resp_pkts": 5 + (sent + received) // 2800}
        self.calls.append(
            row
            | {"id.resp_h": peer, "id.resp_p": port, "proto": proto, "duration": for_s, "conn_state": "SF"}
            | {"history": "ShADadFf" if proto == "tcp" else "Dd", "orig_bytes": sent, "resp_bytes": received}
            | packets
            | {"orig_ip_bytes": sent + 40 * packets["orig_pkts"], "resp_ip_bytes": received + 40 * packets["resp_pkts"]}
        )

    def every(self, period_s, *call, from_s=1, to_s=END_S, **options):
        for at_s in range(from_s, to_s, period_s):
            self.call(at_s + self.random.uniform(0, period_s / 10), *call, **options)

    def browse(self, device):
        for _ in range(800):
            self.call(self.random.uniform(1, END_S), device, f"www.site-{self.random.randrange(150)}.example")

    def save(self, folder, has_names=True):
        folder.mkdir(exist_ok=True)
        for log, rows in {"conn": self.calls, "dns": self.queries * has_names}.items():
            keys = (
                "ts",
                "uid",
                "id.orig_h",
                "id.orig_p",
                "id.resp_h",
                "id.resp_p",
                "proto",
                "query",
                "answers",
                "TTLs",
            )
            kept = (
                row if log == "conn" else {key: row[key] for key in keys}
                for row in sorted(rows, key=lambda row: row["ts"])
            )
            if rows:
                (folder / f"{log}.log").write_text("".join(json.dumps(row) + "\n" for row in kept))
        return folder


SPEAKERS = {20: 9, 21: 10, 22: 30}  # with how many services each has
NAS, HUB, INFECTED_HUB, LAPTOP, LEAKING_LAPTOP, PLUG, DISPLAY, INFECTED_NAS, SEEDER = range(30, 39)


def lived():
    home = Home()
    for device in (*SPEAKERS, NAS, INFECTED_NAS, PLUG, DISPLAY):
        home.every(300, device, f"cloud.vendor-{device}.example")
    for speaker, services in SPEAKERS.items():
        for service in range(services - 1):
            home.every(12 * HOUR_S, speaker, f"api.service-{service}.example", from_s=600 + service)
        home.call(THEN_S, speaker, f"203.0.113.{speaker}", sent=2000 * MB, for_s=HOUR_S)
    for laptop in (LAPTOP, LEAKING_LAPTOP):
        home.browse(laptop)
        home.every(12 * HOUR_S, laptop, "photos.known.example", sent=100 * MB, for_s=600)
    for nas in (NAS, INFECTED_NAS):
        home.every(2 * HOUR_S, LAPTOP, lan(nas), 445, sent=5 * MB, for_s=20)
    home.every(60, NAS, "vault.backup.example", from_s=THEN_S, to_s=THEN_S + 8 * HOUR_S, sent=100 * MB, for_s=55)
    home.every(60, INFECTED_NAS, STRANGER, 4444, from_s=THEN_S)
    for hub in (HUB, INFECTED_HUB):
        for peer in ("api.weather.example", "api.heating.example", "cloud.hub.example", lan(PLUG)):
            home.every(300, hub, peer, 80 if peer == lan(PLUG) else 443)
    home.every(30, HUB, "api.solar.example", from_s=THEN_S)
    home.every(30, INFECTED_HUB, STRANGER, 4444, from_s=THEN_S)
    home.call(THEN_S, LAPTOP, "photos.known.example", sent=900 * MB, for_s=HOUR_S)
    home.call(THEN_S, LEAKING_LAPTOP, "drop.unknown.example", sent=300 * MB, for_s=600)
    home.browse(SEEDER)
    for peer in range(8):  # it fetches a file from some, and stays in touch with others
        home.call(THEN_S + peer, SEEDER, f"198.51.100.{peer}", 20_000 + peer, received=50 * MB, for_s=300)
        home.every(120, SEEDER, f"198.51.100.{peer + 100}", 30_000 + peer, from_s=THEN_S)
    for caller in (LAPTOP, DISPLAY):
        home.call(THEN_S, caller, "relay.calls.example", 8801, 600 * MB, 500 * MB, HOUR_S, "udp")
    return home


@pytest.fixture(scope="module", params=["with names", "without"])
def result(request, tmp_path_factory):
    logs = lived().save(tmp_path_factory.mktemp("logs"), request.param == "with names")
    return nosgate.analyze(
        logs, name="home", data=tmp_path_factory.mktemp("data"), settings={"calibration.burn_in": "24h"}
    )


def kinds_of(result, device):
    return {alert["kind"] for alert in result["alerts"] if alert["device_ip"] == lan(device)}


def suspects_of(result, device):
    return [lead["reason"] for lead in result["leads"] if lead["is_suspect"] and lead["device_ip"] == lan(device)]


def test_each_device_is_taken_for_what_it_is(result):
    profiles = {device["device_ip"]: device["profile"] for device in result["devices"]}
    expected = {20: "small", 21: "hub", 22: "hub", NAS: "server", HUB: "hub", LAPTOP: "computer", PLUG: "small"}
    assert {device: profiles[lan(device)] for device in expected} == expected


def test_no_number_of_services_hides_a_speakers_upload(result):
    assert [kinds_of(result, speaker) for speaker in SPEAKERS] == [{"upload"}] * len(SPEAKERS)


def test_a_first_backup_a_new_integration_a_video_call_and_file_sharing_raise_no_alert(result):
    assert [kinds_of(result, device) for device in (NAS, HUB, DISPLAY, LAPTOP, PLUG, SEEDER)] == [set()] * 6
    assert suspects_of(result, LAPTOP) == suspects_of(result, DISPLAY) == []


def test_a_channel_on_a_hub_or_a_server_still_does(result):
    assert kinds_of(result, INFECTED_HUB) == kinds_of(result, INFECTED_NAS) == {"beacon"}


def test_a_large_upload_to_a_peer_that_is_new_to_the_network_is_a_suspect(result):
    [leak] = suspects_of(result, LEAKING_LAPTOP)
    assert "uploaded 309 MB to" in leak and kinds_of(result, LEAKING_LAPTOP) == set()
    assert any("uploaded 49.4 GB" in reason for reason in suspects_of(result, NAS))


@needs_shared
@pytest.mark.parametrize(
    ("sample", "kinds"),
    [
        ("sites/many-services.1.log.xz", ["upload"]),
        ("sensors/mesh-vpn.pcap.xz", []),
        ("sensors/encrypted-dns.pcap.xz", []),
    ],
)
def test_the_shared_cases(cli, sample, kinds):
    alerts = cli.json("analyze", SAMPLES / sample, "--set=calibration.burn_in=24h")["alerts"]
    assert [alert["kind"] for alert in alerts] == kinds


@needs_shared
def test_a_computer_that_takes_up_bittorrent_raises_no_alert(tmp_path):
    [torrent], computer = (
        (each for each in LOOK_ALIKES if each.name == "BitTorrent"),
        BENIGN["three computers, a day"][1],
    )
    computer, added = recording_of(computer, tmp_path), recording_of(torrent, tmp_path).progress
    moved_us = (computer.result["burn_in_end_us"] + 600_000_000 - added["start_us"][0]) // 1_000_000 * 1_000_000
    added = added.filter(device_ip=torrent.devices[0]).with_columns(
        pl.col("start_us", "last_us") + moved_us,
        device_id=pl.lit(computer.device_id(computer.sample.devices[0]), pl.Int32),
    )
    rows = pl.concat([computer.progress, added]).sort("start_us", maintain_order=True)
    assert [finding.alert.reason for finding in judged(computer.driver({}), rows) if finding.alert] == []


@needs_shared
def test_a_computer_that_was_off_while_it_learnt_is_known_for_one_when_it_wakes(cli):
    settings = ("--set=calibration.burn_in=0.3", "--set=network.local=147.32.83.165")
    result = cli.json("analyze", SAMPLES / "benign/ctu-normal-43-day1.conn.log.labeled", *settings)
    assert (result["alerts"], [device["profile"] for device in result["devices"]]) == ([], ["computer"])


def test_a_neighbours_call_after_the_burn_in_does_not_make_a_server(cli, tmp_path):
    home = Home()
    home.every(300, PLUG, "cloud.vendor.example")
    home.call(THEN_S - HOUR_S, LAPTOP, lan(PLUG), 445, sent=MB)
    home.call(THEN_S, PLUG, STRANGER, sent=900 * MB, for_s=HOUR_S)
    assert kinds_of(cli.json("analyze", home.save(tmp_path / "logs")), PLUG) == {"upload"}


def test_a_site_tells_each_new_upload_once_keeps_it_in_sight_and_knows_a_weekly_backup(cli, tmp_path):
    day_s, uploads = (
        24 * HOUR_S,
        {0: ["vault.backup.example"], 4: ["vault.backup.example", "drop.unknown.example"], 5: [STRANGER]},
    )
    with webhook() as receiver:
        for day in range(9):
            home = Home()
            home.every(300, LAPTOP, "mail.known.example", from_s=day * day_s + 1, to_s=(day + 1) * day_s - 60)
            for site in range(50):
                home.call(day * day_s + 600 + site, LAPTOP, f"www.site-{site}.example")
            if day == 1:
                home.call(day_s + HOUR_S, LAPTOP, "www.unknown.example")  # one visit does not make it known
            for peer in uploads.get(day, ()):
                home.call(day * day_s + (22 - day) * HOUR_S, LAPTOP, peer, sent=900 * MB, for_s=600)
            cli("analyze", home.save(tmp_path / f"day-{day}"), "--site=home", f"--set=notify.urls={receiver.url}")
        told = [message["message"] for message in receiver.messages]
    assert (
        len(told) == 2 and "drop.unknown.example" in told[0] and STRANGER in told[1] and "backup" not in "".join(told)
    )
    assert {each["peer_name"] or each["peer_ip"] for each in cli.json("status")["suspects"]} == {
        "drop.unknown.example",
        STRANGER,
    }


def test_muted_suspects_leave_room_for_others(cli, tmp_path):
    days = [Home(), Home()]
    for day, home in enumerate(days):
        for peer in range(4):
            home.every(
                60 + 20 * peer,
                PLUG,
                f"198.51.100.{peer}",
                4440 + peer,
                from_s=day * 5 * HOUR_S + 1,
                to_s=(day + 1) * 5 * HOUR_S - 60,
            )
    cli("analyze", days[0].save(tmp_path / "first"), "--site=home")
    first = [each["peer_ip"] for each in cli.json("status")["suspects"]]
    for peer in first:
        cli("mute", f"--device={lan(PLUG)}", f"--peer={peer}")
    cli("analyze", days[1].save(tmp_path / "second"), "--site=home")
    [last] = cli.json("status")["suspects"]
    assert len(first) == 3 and last["peer_ip"] not in first


def test_a_computer_of_an_earlier_release_stays_one():
    """That release remembered only that it had browsed."""
    [rows] = progress_in(household(hours=26, behaviour="laptop"))
    is_early, name = pl.col("start_us") < 25 * HOUR_S * 10**6, "watcher.driver.judges.nos-plus"
    driver = new_driver({}, 0, 24 * HOUR_S * 4)
    judged(driver, rows.filter(is_early))
    [judge] = driver.judges.values()
    old = {
        f"{name}.by_name.{key}": values
        for key, values in judge.by_name.items()
        if "person" not in key and "sites" not in key
    }
    new = old | _recalls_of_profiles(old | {f"{name}.clock": judge.clock})
    for saved, profile in ((old, "hub"), (new, "computer")):
        twin = new_driver({}, 0, 24 * HOUR_S * 4)
        [heir] = twin.judges.values()
        heir.clock, heir.devices = judge.clock.copy(), judge.devices.copy()
        heir.by_name = {key.removeprefix(f"{name}.by_name."): values for key, values in saved.items()}
        late = rows.filter(~is_early, "is_outbound").head(1)
        heir.step(Traffic(end_of_second_us(late), late))
        assert heir.profiles(late["device_id"].to_numpy()) == [profile]


def test_a_device_that_streamed_through_its_learning_is_not_reported_for_its_keep_alive(cli, tmp_path):
    home = Home()
    home.every(60, PLUG, "cloud.vendor.example")
    home.call(60, PLUG, "cloud.vendor.example", sent=900 * MB, for_s=26 * HOUR_S)
    assert cli.json("analyze", home.save(tmp_path / "logs"), "--set=calibration.burn_in=24h")["alerts"] == []


def test_a_new_channel_stays_a_suspect_for_as_long_as_it_goes_on(cli, tmp_path):
    for day in range(7):
        home, span = Home(), {"from_s": day * 24 * HOUR_S + 1, "to_s": (day + 1) * 24 * HOUR_S - 200}
        home.every(300, LAPTOP, "mail.known.example", **span)
        for site in range(50):
            home.call(span["from_s"] + 600 + site, LAPTOP, f"www.site-{site}.example")
        if day >= 2:
            home.every(1800, LAPTOP, "cdn.unknown.example", **span)
        cli("analyze", home.save(tmp_path / f"day-{day}"), "--site=home")
    assert [each["peer_name"] for each in cli.json("status")["suspects"]] == ["cdn.unknown.example"]
