"""Gates on the real kernel, wholly inside network namespaces; and which gates may reach it."""

import json
import time

import numpy as np
import pytest
from crafted import T0_US, Packet, chatter, flood, mac_of, pcap
from processes import wait_for
from test_watch import feed

from benchmarks.buffer import plain_queue_beside_replay
from benchmarks.testbed import ADDRESSES
from nosgate.enforce.enforcer import Enforcer
from nosgate.enforce.firewall import Firewall, address_element, flow_element
from nosgate.engine.decisions import OpenGate
from nosgate.engine.engine import Engine
from nosgate.present.console.changes import CHANGES
from nosgate.present.console.overview import overview_of
from nosgate.settings.load import settings_from
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def test_a_flood_is_gated_the_client_recovers_and_the_gate_outlives_nosgate_only_briefly(net):
    def client_under_flood(seconds):
        start_s = time.time()
        net.send("client", 100, 400, seconds).wait()
        delays_s = [delay_s for delay_s, _ in net.received("client", start_s, time.time())]
        return (
            len(delays_s) / (100 * seconds),
            np.median(delays_s),
            len(net.received("flooder", start_s, start_s + seconds)),
        )

    net.plain_queue()
    flooder = net.send("flooder", 600, 1200, 60, flows=8)
    _, plain_delay_s, _ = client_under_flood(2)
    flooder.kill()
    assert "--replace-queue" in net.run("gateway", "nosgate watch /dev/null --enforce --wan wan", check=False).stderr

    watch = net.watch("--enforce", "--wan=wan", "--replace-queue", "--set=gate.quarantine_s=4")
    net.send("flooder", 600, 1200, 60, flows=8)
    assert json.loads(watch.stdout.readline())["src_ip"] == ADDRESSES["flooder"][0]
    assert {gate["device_ip"] for gate in wait_for(lambda: net.gates()["gates"])} == {ADDRESSES["flooder"][0]}
    share, delay_s, flooded = client_under_flood(3)
    assert share > 0.98
    assert delay_s < plain_delay_s / 5
    assert flooded > 300  # it borrows what the client leaves

    watch.kill()
    wait_for(lambda: net.gates() == {"is_set_up": True, "gates": []}, 60)
    net.run("gateway", "nosgate gates --remove")
    assert "htb" not in net.run("gateway", "tc qdisc show").stdout
    assert net.run("gateway", "nft list ruleset").stdout == ""


@pytest.mark.parametrize("is_muted", [True, False])
def test_a_mute_or_the_console_lifts_the_gate_of_a_running_site_and_eve_says_so(net, cli, is_muted):
    def next_event():
        record = json.loads(watch.stdout.readline())
        return record["event_type"], record["nosgate"].get("gate")

    watch = net.watch("--enforce", "--wan=wan", "--site=home", f"--data={cli.data}")
    net.send("flooder", 600, 1200, 60, flows=8)
    assert [next_event(), next_event()] == [("alert", None), ("gate", "enforced")]
    status = cli.json("status")
    assert (status["is_healthy"], status["gated"]) == (True, [ADDRESSES["flooder"][0]])
    site = Site(cli.data, "home")
    assert overview_of(site)["alerts"][0]["response"] == "slowing"
    if is_muted:
        cli("mute", "--device", ADDRESSES["flooder"][0], "--kind", "flood")
    else:
        with SiteDatabase(site) as database:
            CHANGES["lift"](alert_id=0).make(database)
    assert next_event() == ("gate", "lifted")
    time.sleep(3)  # the flood goes on, and must not be gated again
    assert net.gates()["gates"] == cli.json("status")["gated"] == []
    assert cli.rows("SELECT is_muted, gate FROM site.alerts") == [{"is_muted": is_muted, "gate": "lifted"}]
    assert overview_of(site)["alerts"][0]["response"] == "slowed"


def test_the_replay_loses_and_delays_what_the_kernels_plain_queue_does(net):
    kernel, replay = plain_queue_beside_replay(net)
    assert replay.loss_rate == pytest.approx(kernel.loss_rate, abs=0.03)
    assert replay.p99_ms == pytest.approx(kernel.p99_ms, rel=0.15)
    assert kernel.loss_rate > 0.3


@pytest.mark.parametrize("version", [4, 6])
def test_the_mark_arrives_and_a_gate_can_be_lifted(net, version):
    watch = net.watch("--enforce", "--wan=wan", "--mark-only", "--set=gate.quarantine_s=100")
    flooder = net.send("flooder", 600, 1200, 60, version=version)
    address = json.loads(watch.stdout.readline())["src_ip"]
    wait_for(lambda: net.gates()["gates"])
    flooder.kill()
    watch.kill()

    def marks():
        start_s = time.time()
        for sender in [net.send(host, 20, 600, 0.5, version=version) for host in ("client", "flooder")]:
            sender.wait()
        return [{dscp for _, dscp in net.received(host, start_s, time.time())} for host in ("client", "flooder")]

    assert (address, marks()) == (ADDRESSES["flooder"][version == 6], [{0}, {8}])
    net.run("gateway", f"nosgate gates --lift {address}")
    assert marks() == [{0}, {0}]


def test_set_up_is_idempotent_a_dry_run_changes_nothing_and_flows_can_be_gated(net, tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap(sorted(chatter(100) + flood(T0_US + 98 * 10**6, 2, rate=300))))
    command = f"nosgate watch {tmp_path}/a.pcap --enforce --wan wan --lan br-lan --set=network.up_bps=1e6 --set=network.down_bps=8e6"
    command += (
        " --set=detectors=nos --set=calibration.burn_in=90s --set=network.allow=fd00::/8 --set=gate.max_device_share=1"
    )

    def set_up():
        return [net.run("gateway", show).stdout for show in ("nft -t list ruleset", "tc class show dev wan")]

    printed = net.run("gateway", f"{command} --dry-run").stderr
    assert set_up() == ["", ""]
    assert (
        "tc class replace dev wan parent 6e67:1 classid 6e67:20 htb rate 58823bit ceil 1000000bit quantum 1514"
        in printed
    )
    assert "not enforced" not in net.run("gateway", command).stderr
    first = [sorted(text.split()) for text in net.run("gateway", "nft -t list ruleset").stdout.splitlines()]
    assert "192.168.1.10 . 17 . 5555 . 203.0.113.9 . 80" in [gate["gated"] for gate in net.gates()["gates"]]
    net.run("gateway", command)
    assert [sorted(text.split()) for text in set_up()[0].splitlines()] == first
    assert set_up()[1].count("class htb") == 3


class Recorder(Firewall):
    def __init__(self, own):
        self.own, self.gated = own, set()

    def repair(self):
        return False

    def offload_warnings(self):
        return []

    def own_addresses(self):
        return self.own

    def gate(self, gates):
        self.gated |= {element.value for element, _, _ in gates}


@pytest.mark.parametrize(
    ("own", "settings", "gated"),
    [
        (set(), {}, {"192.168.1.10", "02:00:00:00:01:0a"}),
        (
            set(),
            {"gate.max_device_share": 0.5},
            {"192.168.1.10", "02:00:00:00:01:0a", "192.168.1.11", "02:00:00:00:01:0b"},
        ),
        ({"192.168.1.10"}, {"network.allow": "192.168.1.11"}, {"192.168.1.12", "02:00:00:00:01:0c"}),
        ({mac_of("192.168.1.10").hex(":")}, {}, {"192.168.1.11", "02:00:00:00:01:0b"}),
    ],
)
def test_the_gateway_and_allowed_addresses_are_never_gated_and_the_share_is_capped(own, settings, gated):
    settings = settings_from({"detectors": "nos-plus", "calibration.burn_in": "1h"}, settings)
    engine, firewall = Engine(settings), Recorder(own)
    feed(engine, pcap([Packet(T0_US - 1, f"192.168.1.{10 + at}") for at in range(4)] + chatter(30, devices=4)))
    Enforcer(firewall, settings).apply([OpenGate(device_id, T0_US + 10**9) for device_id in range(1, 5)], engine)
    assert firewall.gated == gated


def test_only_parsed_addresses_and_numbers_reach_a_command():
    assert address_element("fe80::1%x; flush ruleset").value == "fe80::1"
    for make in (
        lambda: address_element("1.2.3.4 }; flush ruleset"),
        lambda: flow_element("1.2.3.4", "6;", 1, "1.2.3.5", 2),
    ):
        with pytest.raises(ValueError):
            make()


def enforcing(**options):
    settings = settings_from({"detectors": "nos-plus", "calibration.burn_in": "1h"})
    engine, firewall = Engine(settings), Recorder(set())
    feed(engine, pcap(chatter(30, devices=4)))
    return Enforcer(firewall, settings, **options), engine, firewall


def test_old_logs_gate_nobody_today():
    enforcer, engine, firewall = enforcing(has_old_traffic=True)
    enforcer.apply([OpenGate(1, T0_US + 10**9)], engine)
    assert (firewall.gated, enforcer.state_of(1, None)) == (set(), "refused")


def test_a_gate_that_expired_while_the_traffics_clock_stood_still_is_lifted_and_never_repaired(monkeypatch):
    enforcer, engine, firewall = enforcing()
    enforcer.apply([OpenGate(1, T0_US + 10**9)], engine)
    assert enforcer.state_of(1, None) == "enforced"
    firewall.gated, firewall.repair, later = set(), lambda: True, time.monotonic() + 2000
    monkeypatch.setattr(time, "monotonic", lambda: later)
    enforcer.apply([], engine)
    assert (firewall.gated, enforcer.state_of(1, None), enforcer.repairs) == (set(), "lifted", 1)
