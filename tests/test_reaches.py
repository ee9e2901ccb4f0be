"""The notices that a small device has begun to use another's shell or files, or has crossed into another subnet."""

import sqlite3
from ipaddress import ip_network

import pytest
from crafted_logs import DEVICE, START_S, conn, zeek
from sited import webhook

from nosgate.model.notices import REACH_KINDS
from nosgate.review.reaches import LocalCall, Reaches
from nosgate.review.subnets import Subnets

HOUR_S, DAY_S = 3600, 86_400
NAS, FAR = "192.168.1.5", "192.168.20.7"
BURN_IN = "--set=calibration.burn_in=24h"
UNANSWERED = {"out": (1, 60), "back": (0, 0)}


def call(hour, peer, service, device=DEVICE, **more):
    return conn(hour * HOUR_S + 7, device=device, peer=peer, service=service, port=40_000 + service % 1000, **more)


def log(path, calls, from_h=0, to_h=30, devices=(DEVICE, NAS, FAR)):
    """Each of the devices also keeps in touch with its server."""
    usual = [
        conn(at_s + place, device=device, port=2000 + at_s // 1800)
        for at_s in range(from_h * HOUR_S, to_h * HOUR_S, 1800)
        for place, device in enumerate(devices)
    ]
    rows = sorted(usual + [each for each in calls if from_h <= (each["ts"] - START_S) / HOUR_S < to_h], key=_time)
    path.write_text(zeek("conn", [row | {"uid": f"C{from_h}-{place}"} for place, row in enumerate(rows)]))
    return path


def _time(row):
    return row["ts"]


def told(notices):
    return [each["reason"] for each in notices if each["kind"] in REACH_KINDS]


def of_site(cli):
    return told(cli.rows("FROM site.notices ORDER BY start_us"))


def test_each_first_reach_is_told_once_and_upkeep_is_not(cli, tmp_path):
    quiet = [
        *(call(hour, NAS, 2049) for hour in (3, 27)),  # a habit
        call(25, NAS, 80),
        *(call(25.1, FAR, port, proto="udp") for port in (53, 123, 67)),
        call(25.2, FAR, 50_123, proto="udp", **UNANSWERED),  # a reply to a search
        call(25.3, "192.168.1.99", 22, **UNANSWERED),  # nobody is there
        call(25.4, "10.9.8.7", 443, **UNANSWERED),
        call(25.5, "169.254.3.4", 80),
        call(25.6, "239.255.255.250", 3702, proto="udp", **UNANSWERED),
        call(25.7, DEVICE, 22, device="203.0.113.50"),
    ]
    firsts = [call(26, NAS, 445), call(26, NAS, 22, **UNANSWERED), call(27, FAR, 8080)]
    again = [call(28, NAS, 139), call(28.1, "192.168.20.8", 80)]
    file = log(tmp_path / "conn.log", quiet + firsts + again)
    assert told(cli.json("analyze", file, BURN_IN)["notices"]) == [
        f"{DEVICE} has tried to use SSH (tcp/22) on {NAS}",
        f"{DEVICE} has begun to use SMB (tcp/445) on {NAS}",
        f"{DEVICE} has called into the subnet 192.168.20.0/24 for the first time, to {FAR} on tcp/8080",
    ]
    assert "has begun to use SMB" in cli("analyze", file, BURN_IN).out
    assert len(told(cli.json("analyze", file, BURN_IN, "--set=network.local=192.168.0.0/19")["notices"])) == 2


def test_what_a_baseline_holds_is_no_news(cli, tmp_path):
    baseline = log(tmp_path / "before.log", [call(3, NAS, 445)], to_h=26)
    file = log(tmp_path / "conn.log", [call(100.5, NAS, 445), call(100.6, FAR, 22)], 100, 102)
    assert told(cli.json("analyze", file, "--baseline", baseline)["notices"]) == [
        f"{DEVICE} has begun to use SSH (tcp/22) on {FAR}, in the subnet 192.168.20.0/24, which it had never called"
    ]


def test_a_computer_and_an_allowed_device_are_not_told_of(cli, tmp_path):
    file = log(tmp_path / "conn.log", [call(26, "192.168.1.2", 22, device) for device in (DEVICE, NAS, FAR)])
    flags = f"--set=alerts.profiles={DEVICE}=computer", f"--set=network.allow={NAS}"
    assert [each.split()[0] for each in told(cli.json("analyze", file, BURN_IN, *flags)["notices"])] == [FAR]


def test_a_scan_is_its_alert_alone_and_makes_no_habit(cli, tmp_path):
    sweep = [
        call(26 + host / 36_000, f"192.168.20.{host}", port, **({} if host % 7 == 0 else UNANSWERED))
        for host in range(1, 200)
        for port in (445, 2049)
    ]
    result = cli.json("analyze", log(tmp_path / "conn.log", [*sweep, call(28, FAR, 445)]), BURN_IN)
    [alert], [notice] = result["alerts"], result["notices"]
    assert "tcp/445" in alert["reason"] and "tcp/2049" in alert["reason"]
    assert f"SMB (tcp/445) on {FAR}" in notice["reason"] and notice["start_us"] // 10**6 == START_S + 28 * HOUR_S + 7


def test_a_device_has_only_a_few_in_a_day(cli, tmp_path):
    calls = [call(25 + host / 10, f"192.168.1.{100 + host}", 445) for host in range(9)] + [call(50, NAS, 22)]
    reasons = told(cli.json("analyze", log(tmp_path / "conn.log", calls, to_h=51), BURN_IN)["notices"])
    assert ["not listed" in each for each in reasons] == [False, False, False, True, False]


@pytest.mark.parametrize("keep", ["1d", "30d"])
def test_a_site_tells_and_sends_it_once_and_keeps_habits_for_longer_than_days(cli, tmp_path, keep):
    calls = [call(hour, NAS, 445) for hour in (3, 230)] + [call(hour, NAS, 22) for hour in (60, 70, 230)]
    with webhook() as receiver:
        flags = "--site=home", BURN_IN, f"--set=site.keep={keep}", f"--set=notify.urls={receiver.url}"
        for hours in ((0, 24), (24, 48), (48, 72), (72, 220), (220, 240)):
            cli("analyze", log(tmp_path / f"conn.{hours[0]}.log", calls, *hours), *flags)
            if hours[1] == 72:
                assert "has begun to use SSH" in cli("status").out
        [message] = (each for each in receiver.messages if "inside the network" in each["title"])
    assert f"{DEVICE} has begun to use SSH (tcp/22) on {NAS}." in message["message"]
    assert len(of_site(cli)) == (keep == "30d")


def test_a_site_that_has_no_habits_yet_learns_them_from_all_its_stored_days(cli, tmp_path):
    calls = [call(3, NAS, 445), call(170, NAS, 445), call(171, NAS, 22)]
    cli("analyze", log(tmp_path / "conn.1.log", calls, 0, 168), "--site=home", BURN_IN)
    connection = sqlite3.connect(next(cli.data.rglob("site.sqlite")))
    connection.executescript("DELETE FROM reaches; DELETE FROM facts WHERE name = 'reaches_us'")
    connection.close()
    cli("analyze", log(tmp_path / "conn.2.log", calls, 168, 172), "--site=home")
    assert of_site(cli) == [f"{DEVICE} has begun to use SSH (tcp/22) on {NAS}"]


def test_another_address_of_a_peer_is_no_news_and_its_name_is_told():
    leases = [("cam", DEVICE), ("cam", "2001:db8:1::a"), ("nas", NAS), ("nas", "2001:db8:2::5")]
    reaches = Reaches([], Subnets([], [], []), leases)
    first, second = (
        reaches.learn(LocalCall("cam", own, peer, "nas", 6, 445, 0, True, False), "attic")
        for own, peer in ((DEVICE, NAS), ("2001:db8:1::a", "2001:db8:2::5"))
    )
    assert (first.reason, second) == (f"{DEVICE} has begun to use SMB (tcp/445) on attic ({NAS})", None)


@pytest.mark.parametrize(
    ("named", "addresses", "signs", "subnet"),
    [
        ([], [], [], "10.0.1.0/24"),
        (["10.0.0.0/8"], [], [], "10.0.1.0/24"),
        (["10.0.1.9/32"], [], [], "10.0.1.0/24"),
        (["10.0.0.0/16"], [], [], "10.0.0.0/16"),
        (["10.0.0.0/16", "10.0.1.0/26"], [], [], "10.0.1.0/26"),
        ([], [], [("10.0.0.4", "10.0.3.255")], "10.0.0.0/22"),
        ([], [], [("10.0.2.4", "10.0.1.255")], "10.0.1.0/24"),
        ([], [], [("10.0.1.4", "10.255.255.255")], "10.0.1.0/24"),
        ([], [], [("10.0.2.4", "10.0.0.1")], "10.0.0.0/22"),
        ([], [f"10.0.{third}.9" for third in range(0, 200, 20)], [], "10.0.0.0/16"),
        ([], [f"10.0.{third}.{host}" for third in range(10) for host in (1, 2, 3)], [], "10.0.1.0/24"),
    ],
)
def test_how_wide_a_subnet_is(named, addresses, signs, subnet):
    assert Subnets(named, addresses, signs).of("10.0.1.9") == ip_network(subnet)


def test_a_flat_network_shows_itself_by_its_broadcasts(cli, tmp_path):
    calls = [call(2, "192.168.255.255", 138, NAS, proto="udp", **UNANSWERED), call(26, FAR, 80)]
    assert told(cli.json("analyze", log(tmp_path / "conn.log", calls), BURN_IN)["notices"]) == []


def test_a_device_that_only_ever_answered_is_told_of_and_a_newcomer_first_learns(cli, tmp_path):
    printer, newcomer = "192.168.1.30", "192.168.1.31"
    calls = [call(hour, printer, 9100) for hour in (1, 20)] + [call(27, NAS, 22, each) for each in (printer, newcomer)]
    reasons = told(cli.json("analyze", log(tmp_path / "conn.log", calls), BURN_IN)["notices"])
    assert reasons == [f"{printer} has begun to use SSH (tcp/22) on {NAS}"]
