"""The shared inputs that release 0.1.0 got wrong, through the whole pipeline."""

import pytest
from shared_files import SHARED, needs_shared

pytestmark = needs_shared
TROUBLES = SHARED / "samples/troubles"
FORMS = ("pcap", "zeek.conn.log", "suricata.eve.json", "nfdump.csv", "nfstream.csv", "argus.csv", "argus-each-way.csv")


def analysed(cli, name, *flags):
    result = cli.json("analyze", TROUBLES / name, *flags)
    return result, [(alert["kind"], alert["device_ip"]) for alert in result["alerts"]]


def addresses(cli):
    return sorted(row["device_ip"].removeprefix("192.168.1") for row in cli.rows("FROM corpus.devices"))


@pytest.mark.parametrize("form", FORMS)
def test_one_scan_is_one_alert_in_every_format(cli, form):
    assert analysed(cli, f"one-scan-many-formats/scan.{form}.gz")[1] == [("scan", "192.168.1.66")]
    calls = "SELECT count(*) AS calls, count_if(is_answered)::INTEGER AS answered FROM corpus.connections"
    assert cli.rows(f"{calls} WHERE device_ip = '192.168.1.66' AND is_outbound") == [{"calls": 300, "answered": 0}]


@pytest.mark.parametrize(
    ("name", "scanner"), [("addresses-swapped", "192.168.1.11"), ("repeater-scan", "192.168.1.12")]
)
def test_the_scanner_is_named_by_the_address_that_it_has(cli, name, scanner):
    result, alerts = analysed(cli, f"{name}.pcap.xz", "--queues")
    assert alerts == [("scan", scanner)]
    assert result["verdict"].startswith(f"1 alert, on {scanner}.")
    gated = "SELECT DISTINCT device_ip FROM corpus.gates JOIN corpus.devices USING (device) WHERE quantile IS NULL"
    assert cli.rows(gated) == [{"device_ip": scanner}]


def test_a_newcomer_behind_a_repeater_is_a_device_of_its_own(cli):
    assert analysed(cli, "repeater-newcomer.pcap.xz")[1] == []
    assert addresses(cli).count(".12") == 1


def test_a_scan_over_ipv6_is_spared_with_its_devices_ipv4_address_or_mac(cli):
    result, alerts = analysed(cli, "dual-stack.pcap.xz")
    assert len(alerts) == 1
    for allow in ("192.168.1.11", result["alerts"][0]["device"]):
        spared, alerts = analysed(cli, "dual-stack.pcap.xz", f"--set=network.allow={allow}")
        assert (alerts, sorted(device["status"] for device in spared["devices"])) == (
            [],
            ["allowed", "no alert", "no alert"],
        )


def test_the_router_has_one_row(cli):
    analysed(cli, "router-listed-twice.pcap.xz")
    assert addresses(cli).count(".1") == 1


@pytest.mark.parametrize("name", ["mirrored-twice.pcap.xz", "overlapping-logs"])
def test_what_was_recorded_twice_is_judged_once(cli, name):
    result, alerts = analysed(cli, name)
    assert alerts == []
    assert any(warning.startswith("Recorded twice") for warning in result["warnings"])


def test_a_dead_server_is_an_outage_and_no_upload(cli):
    result, alerts = analysed(cli, "dead-server.pcap.xz")
    assert alerts == []
    assert [(notice["kind"], notice["device_ip"], notice["end_us"]) for notice in result["notices"]] == [
        ("outage", "192.168.1.11", None)
    ]


def test_answers_to_a_search_are_no_calls(cli):
    assert analysed(cli, "ssdp-replies.pcap.xz")[1] == []
    to_searcher = "SELECT DISTINCT is_outbound FROM corpus.connections WHERE peer_ip = '192.168.1.10'"
    assert cli.rows(to_searcher) == [{"is_outbound": False}]
