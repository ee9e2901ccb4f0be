"""Which hits are one alert, what that alert says, and the ways round the rules that are closed."""

import re

import numpy as np
import polars as pl
import pytest
from homes import DEVICE, HOUR_S, HOUR_US, alerts, beside, final_alerts, findings, household, talker
from hypothesis import given, settings
from hypothesis import strategies as st

from nosgate.basics.addresses import address_text, halves
from nosgate.paper.households.channels import CHANNELS
from nosgate.paper.households.talk import UDP

SUBNET, OTHER_SUBNET = (halves(address)[1] for address in ("203.0.113.1", "198.51.100.1"))


def scans(hours, subnet=SUBNET, device=None):
    """At each of these hours, 200 hosts in a new order, over four seconds."""
    device = device or talker()
    for hour in hours:
        hosts = subnet + device.random.permutation(200)
        device.send(hour * HOUR_S + 0.3 + np.arange(200) / 50, hosts, 23, device.ports(200), 60)
    return device


def sensor(hours=40):
    return household(behaviour="sensor", hours=hours)


def test_an_alert_has_the_totals_and_the_times_of_its_whole_incident():
    device = talker()
    times_s = 30 * HOUR_S + 0.25 + np.arange(3000) / 6
    device.send(times_s, halves("198.18.0.0")[1] + np.arange(3000), 23, device.ports(3000), 60)
    [alert] = final_alerts(beside(sensor(), device))
    assert "tried 3,000 new hosts on tcp/23" in alert["reason"] and " in 8.33 min;" in alert["reason"]
    assert int(re.search(r"tried (\d+)", alert["first_reason"])[1]) < 30
    assert (alert["began_us"], alert["last_us"]) == tuple((times_s[[0, -1]] * 1e6).astype(int))


def test_ports_are_counted_as_ports():
    device = talker()
    device.send(30 * HOUR_S + np.arange(300) / 20, SUBNET, 1 + np.arange(300), device.ports(300), 60, 40)
    [alert] = final_alerts(beside(sensor(), device))
    assert (alert["kind"], "tried 300 new ports of 203.0.113.1 " in alert["reason"]) == ("scan", True)


HOSTS = halves("198.18.0.0")[1] + np.arange(400)


def sentence_on(hosts, ports, per_s, reply=0):
    device, (hosts, ports) = talker(), np.broadcast_arrays(hosts, ports)
    device.send(2 * HOUR_S + 0.3 + np.arange(len(hosts)) / per_s, hosts, ports, device.ports(len(hosts)), 60, reply)
    device.send(np.array([2 * HOUR_S + 1.0]), OTHER_SUBNET + 77, 443, device.ports(1), 60)  # a server that is down
    [alert] = final_alerts(beside(sensor(6), device), burn_in_h=1.5)
    assert "went on" not in alert["reason"]
    return alert["reason"]


@pytest.mark.parametrize("per_s", [0.5, 100, 5000])
@pytest.mark.parametrize(
    ("hosts", "ports"),
    [
        pytest.param(HOSTS, np.random.default_rng(0).choice([80, 8080], 400, p=[0.9, 0.1]), id="nine to one"),
        pytest.param(HOSTS, np.tile([80, 8080], 200), id="by turns"),
        pytest.param(HOSTS, np.repeat([80, 8080], 200), id="one and then the other"),
        pytest.param(np.repeat(HOSTS[:200], 2), np.tile([80, 8080], 200), id="both on each host"),
        pytest.param(np.tile(HOSTS[:200], 2), np.repeat([80, 8080], 200), id="the same hosts again"),
    ],
)
def test_a_scan_of_two_ports_names_both(hosts, ports, per_s):
    assert re.search(r"hosts on (tcp/80 and tcp/8080|tcp/8080 and tcp/80) \(", sentence_on(hosts, ports, per_s))


@pytest.mark.parametrize(
    ("count", "named"),
    [(1, "tcp/20"), (4, "tcp/20, tcp/21, tcp/22 and tcp/23"), (5, "tcp/20, tcp/21, tcp/22 and at least 2 other ports")],
)
def test_a_few_ports_are_named_and_the_rest_counted(count, named):
    assert f"hosts on {named} (" in sentence_on(HOSTS, np.repeat(20 + np.arange(count), 400 // count), 40)


@pytest.mark.parametrize("every", [2, 10])
def test_a_scan_of_two_hosts_names_both(every):
    sentence = sentence_on(SUBNET + (np.arange(400) % every == 0), 1 + np.arange(400), 20, reply=40)
    assert re.search(r"ports of 203.0.113.(1 and 203.0.113.2|2 and 203.0.113.1) \(", sentence)


def test_what_returns_within_three_hours_continues_its_alert_and_the_pauses_are_not_gated():
    trace = beside(sensor(), scans([26, 27, 29.5, 33]))
    first, second = final_alerts(trace)
    assert (first["began_us"] // HOUR_US, first["last_us"] // HOUR_US, second["began_us"] // HOUR_US) == (26, 29, 33)
    assert re.search("tried 200 new hosts .* it came back 2 times, for 600 in all", first["reason"])
    gated_s = {second for each in findings(trace) for second in range(each.start_us // 10**6, each.end_us // 10**6)}
    assert {second // 10 for second in gated_s} == {round(hour * 360) for hour in (26, 27, 29.5, 33)}


def test_a_scan_during_burn_in_teaches_the_device_none_of_its_hosts():
    [alert] = final_alerts(beside(sensor(), scans([22, 23, 24.5, 26])))
    assert "for 800 in all" in alert["reason"]


def test_an_upload_beside_a_channel_keeps_its_own_times():
    events = [{"kind": "named-beacon", "start_h": 26}, {"kind": "burst-upload", "start_h": 30, "duration_s": 300}]
    _, upload = final_alerts(household(events, behaviour="sensor"))
    assert (upload["kind"], (upload["last_us"] - 30 * HOUR_US) // 10**6) == ("upload", 299)


def test_new_targets_open_a_new_alert():
    device = scans([27], OTHER_SUBNET, scans([26]))
    for start_s, victim in ((30 * HOUR_S, SUBNET), (30 * HOUR_S + 120, SUBNET + 1), (31 * HOUR_S, SUBNET)):
        device.send(start_s + np.arange(5000) / 500, victim, 80, device.ports(1), 500, proto=UDP)
    found = [(alert["kind"], alert["peer_ip"].rpartition(".")[0]) for alert in final_alerts(beside(sensor(), device))]
    assert found == [("scan", "203.0.113"), ("scan", "198.51.100"), ("flood", "203.0.113"), ("flood", "203.0.113")]


def test_a_flood_during_a_scan_has_an_alert_of_its_own():
    events = [{"kind": "slow-scan", "start_h": 30}, {"kind": "flood", "start_h": 30.5}]
    assert [alert["kind"] for alert in final_alerts(household(events, behaviour="sensor"))] == ["scan", "flood"]


@pytest.mark.parametrize(
    ("running", "later", "rule"),
    [
        ("diluted", "burst-upload", "stranger-upload"),
        ("named-beacon", "slow-upload", "upload"),
        ("slow-scan", "guessing", "guessing"),
    ],
)
def test_a_running_incident_does_not_swallow_another_attack(running, later, rule):
    events = [{"kind": running, "start_h": 26, "quiet": True}, {"kind": later, "start_h": 31}]
    _, second = final_alerts(household(events, behaviour="sensor"))
    assert (second["rule"], second["start_us"] - 31 * HOUR_US <= 13 * 60e6) == (rule, True)


def test_each_of_two_floods_by_turns_has_its_own_total():
    device = talker()
    for start_s, victim, count in ((0, SUBNET, 5000), (60, SUBNET + 1, 50_000), (240, SUBNET, 5000)):
        device.send(30 * HOUR_S + start_s + np.arange(count) / 500, victim, 80, 20_000, 100, proto=UDP)
    totals = [re.search(r"sent ([\d,]+)", alert["reason"])[1] for alert in final_alerts(beside(sensor(), device))]
    assert totals == ["10,000", "50,000"]


def test_a_channel_that_returns_after_a_long_pause_counts_afresh():
    device = talker()
    device.connect(
        np.append(26 * HOUR_S + 30.0 * np.arange(240), 33 * HOUR_S + 30.0 * np.arange(60)), SUBNET, 443, 1, 90, 90
    )
    told = [re.search(r"through (\d+)", alert["reason"])[1] for alert in final_alerts(beside(sensor(), device))]
    assert told == ["240", "60"]


def test_a_flood_of_a_channels_own_peer_has_one_alert_of_its_own():
    device = talker()
    device.connect(26 * HOUR_S + 60.0 * np.arange(480), SUBNET, 443, 1, 90, 90)
    device.send(30 * HOUR_S + np.arange(8000) / 400, SUBNET, 80, 20_000, 500, proto=UDP)
    assert [alert["kind"] for alert in final_alerts(beside(sensor(), device))] == ["beacon", "flood"]


def test_a_channel_that_moves_has_the_calls_to_all_its_addresses():
    trace = household([{"kind": "moving-beacon", "start_h": 26}], behaviour="sensor")
    [alert] = final_alerts(trace)
    calls = trace.filter(dst_port=4490)["src_port"].n_unique()
    assert f"through {calls} connections" in alert["reason"] and "other addresses" in alert["reason"]


def test_two_channels_are_two_alerts():
    events = [{"kind": "named-beacon", "start_h": hour} for hour in (26, 28)]
    assert len({alert["peer_name"] for alert in final_alerts(household(events, behaviour="sensor"))}) == 2


@pytest.mark.parametrize("has_new_targets", [False, True])
def test_after_relearning_an_hourly_scan_is_quiet_and_a_flood_or_a_larger_scan_is_not(has_new_targets):
    device = talker()
    for hour in range(26, 70):
        scans([hour], halves("198.18.0.0")[1] + 256 * hour * has_new_targets, device)
    for hour in (40.5, 65.5):
        device.send(hour * HOUR_S + np.arange(5000) / 500, SUBNET, 80, device.ports(1), 500, proto=UDP)
    device.send(44.5 * HOUR_S + np.arange(5000) / 50, halves("198.19.0.0")[1] + np.arange(5000), 445, 20_000, 60)
    found = final_alerts(beside(sensor(70), device), settings={"alerts.relearn": f"{DEVICE}@{26.5 * HOUR_S}"})
    assert [(alert["kind"], alert["start_us"] // HOUR_US) for alert in found] == [
        ("scan", 26),
        ("flood", 40),
        ("scan", 44),
        ("flood", 65),
    ]


def test_a_quiet_beacon_is_named_and_not_the_chatty_server_beside_it():
    device = talker()
    device.send(np.arange(0, 40 * HOUR_S, 10.0), device.cloud, 8883, 50_000, 60, 60)
    # Too irregular to stand, so it is found by its bytes.
    times_s = 30 * HOUR_S + (np.arange(0, 6 * HOUR_S, 1200)[:, None] + [5, 6]).ravel()
    device.connect(times_s, SUBNET, 443, 3, 1400, 60)
    [alert] = final_alerts(device.packets(), burn_in_h=24)
    assert (alert["peer_ip"], alert["began_us"]) == ("203.0.113.1", times_s[0] * 1e6)


@pytest.fixture(scope="module", params=["laptop", "phone"])
def computer(request):
    """Its browsing takes longer to generate than to judge."""
    return household(hours=45, behaviour=request.param)


@pytest.mark.parametrize("kind", CHANNELS)
def test_a_channel_on_a_computer_is_one_alert_that_names_its_peer(computer, kind):
    channel = household([{"kind": kind, "start_h": 38}], hours=45, behaviour="sensor").filter("malicious")
    trace = pl.concat([computer, channel], how="diagonal")
    peers = {address_text(0, peer) for peer in channel.filter(pl.col("dst_port") != 53)["dst_lo"].unique()}
    [alert] = final_alerts(trace)
    assert (alert["kind"], alert["peer_ip"] in peers) == ("beacon", True)
    assert (alert["began_us"] - 38 * HOUR_US) // 10**6 == 0 and 43.9 < alert["last_us"] / HOUR_US <= 44.01


def test_a_visit_to_many_sites_makes_no_computer_of_a_small_device():
    events = [{"kind": "disguised", "start_h": 26, "duration_s": 61}, {"kind": "slow-upload", "start_h": 28}]
    assert [alert["kind"] for alert in final_alerts(household(events, behaviour="sensor"))] == ["upload"]


@pytest.mark.parametrize(("up_bps", "within_s"), [(5e6, 10), (100e6, 60)])
def test_a_flood_does_not_pass_for_video_even_on_a_computer(up_bps, within_s):
    trace = household([{"kind": "video-flood", "start_h": 2}], hours=3, behaviour="laptop")
    [alert] = alerts(trace, settings={"network.up_bps": up_bps})
    assert (alert.alert.kind, alert.start_us - 2 * HOUR_US <= within_s * 1e6) == ("flood", True)


def test_a_download_from_one_peer_hides_no_upload_to_another():
    events = [{"kind": "slow-upload", "start_h": 30}, {"kind": "firmware", "start_h": 30, "duration_s": 1800}]
    assert [alert["kind"] for alert in final_alerts(household(events, hours=31, behaviour="sensor"))] == ["upload"]


@pytest.mark.parametrize("kind", ["upnp", "searched"])
def test_upnp_is_no_scan_and_no_flood(kind):
    assert (
        alerts(household([{"kind": kind, "start_h": 28}], hours=30, others=[{"name": "e", "behaviour": "sensor"}]))
        == []
    )


@pytest.fixture(scope="module")
def uncut():
    events = [{"kind": "moving-beacon", "start_h": 13, "quiet": True}, {"kind": "slow-upload", "start_h": 14}]
    trace = beside(household(events, hours=20, behaviour="sensor"), scans([13, 15]))
    return trace, findings(trace, 12)


@settings(max_examples=5)
@given(st.lists(st.floats(0, 1), max_size=6))
def test_how_the_packets_are_cut_changes_no_incident(uncut, cuts):
    trace, expected = uncut
    assert findings(trace, 12, cuts) == expected != []


def test_a_channel_that_was_reported_is_never_adopted_as_a_servers_successor():
    """With this seed, the hub's own server on that port pauses for long enough to seem replaced."""
    events = [{"device": "hub", "kind": "named-beacon", "start_h": 38}]
    trace = household(events, 48, "camera", seed=1, others=[{"name": "hub", "behaviour": "hub"}])
    [alert] = final_alerts(trace, burn_in_h=28.8)
    assert (alert["last_us"] - alert["began_us"]) / HOUR_US == pytest.approx(6, abs=0.1)
