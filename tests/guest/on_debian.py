"""What only a distribution's kernel and systemd can show. `./dev test-guest` runs it, inside the guest alone."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent.parent))
from processes import wait_for

from benchmarks.guest import COMPILED_FOR
from benchmarks.testbed import ADDRESSES, UP_BPS, open_testbed
from nosgate.basics.errors import InputError
from nosgate.enforce.firewall import Firewall, address_element
from nosgate.enforce.queues import Interfaces

FLOODER = ADDRESSES["flooder"][0]
CAKE = f"tc qdisc replace dev wan root cake bandwidth {UP_BPS}bit"


@pytest.fixture
def net(tmp_path):
    assert Path("/opt/job").exists(), "these tests install a service, so they run only in the guest"
    with open_testbed(tmp_path) as testbed:
        testbed.use_nat()
        testbed.start_iperf()
        yield testbed


def gate_the_flooder(net, links):
    firewall = Firewall(net.router())
    warnings = firewall.set_up(links, 1 / 16, ()).warnings() + firewall.offload_warnings()
    firewall.gate([(address_element(FLOODER), 600, FLOODER)])
    return " ".join(warnings)


def clients_share(net, *flags):
    """Of what it and the flooder get through together, when the flooder has eight connections to its one."""
    runs = [net.iperf("client", 10, *flags), net.iperf("flooder", 10, "--parallel=8", *flags)]
    client_bps, flooder_bps = map(net.throughput_bps, runs)
    return client_bps / (client_bps + flooder_bps)


def test_cake_puts_a_gated_device_last_and_modes_in_which_it_would_not_are_refused(net):
    net.run("gateway", f"{CAKE} diffserv3 flows")
    assert clients_share(net) < 0.3
    gate_the_flooder(net, Interfaces("wan"))
    assert clients_share(net) > 0.6
    for mode, named in (("precedence", "`precedence` mode"), ("besteffort", "one tin")):
        net.run("gateway", f"{CAKE} {mode}")
        with pytest.raises(InputError, match=named):
            gate_the_flooder(net, Interfaces("wan"))


def test_with_sqms_layout_downloads_are_slowed_through_lan_and_it_is_said_when_they_are_not(net):
    for command in (
        f"{CAKE} diffserv3",
        "ip link add ifb4wan up type ifb",
        f"tc qdisc add dev ifb4wan root cake bandwidth {2 * UP_BPS}bit besteffort flows wash",
        "tc qdisc add dev wan handle ffff: ingress",
        "tc filter add dev wan parent ffff: matchall action mirred egress redirect dev ifb4wan",
    ):
        net.run("gateway", command)
    assert "gates slow uploads only" in gate_the_flooder(net, Interfaces("wan"))
    assert clients_share(net, "--reverse") < 0.3
    assert gate_the_flooder(net, Interfaces("wan", "br-lan", down_bps=1.6 * UP_BPS)) == ""
    assert clients_share(net, "--reverse") > 0.6


def test_marks_on_htb_are_refused_and_offloading_is_named(net):
    net.run("gateway", "tc qdisc replace dev wan root handle 1: htb")
    with pytest.raises(InputError, match="HTB queue on wan"):
        gate_the_flooder(net, Interfaces("wan", marks_only=True))
    net.nft("table inet fw { flowtable ft { hook ingress priority 0; devices = { wan }; }; }")
    assert "Flow offloading is on" in gate_the_flooder(net, Interfaces("wan", up_bps=UP_BPS, replaces_queue=True))
    assert "fq_codel" in net.run("gateway", "tc qdisc show dev wan").stdout


def test_the_unit_starts_gates_repairs_reloads_and_stops(net):
    def systemctl(words):
        return subprocess.run(["systemctl", *words.split()], capture_output=True, text=True).stdout.strip()

    def journal():
        return subprocess.run(["journalctl", "-u", "nosgate", "-o", "cat"], capture_output=True, text=True).stdout

    def wait_until(is_so):
        try:
            wait_for(is_so, 240)
        except BaseException:
            print(journal())
            raise

    units = Path("/etc/systemd/system")
    shutil.copy("deploy/nosgate.service", units)
    (units / "nosgate.service.d").mkdir()
    (units / "nosgate.service.d/here.conf").write_text(
        f"[Service]\nNetworkNamespacePath=/run/netns/{net.namespace('gateway')}\n"
    )
    own = COMPILED_FOR | {"OPTIONS": f"--site home --enforce --wan wan --set network.up_bps={UP_BPS}"}
    Path("/etc/nosgate.env").write_text("".join(f"{key}={value}\n" for key, value in own.items()))
    systemctl("daemon-reload")
    systemctl("start nosgate")
    assert systemctl("is-active nosgate") == "active", journal()
    pid, first_beat = (systemctl(f"show nosgate -P {key}") for key in ("MainPID", "WatchdogTimestampMonotonic"))

    net.iperf("client", 2).wait()
    wait_until(lambda: "Learning" in journal())
    net.send("flooder", 600, 1200, 900, flows=8)
    eve = Path("/var/log/nosgate/eve.json")
    wait_until(lambda: '"enforced"' in eve.read_text())
    assert json.loads(eve.read_text().splitlines()[0])["src_ip"] == FLOODER

    def reconnect():
        net.run("gateway", "ip link del wan")
        wait_until(lambda: "There is no interface wan" in journal())
        net.connect("sink")

    for lose, counter in (
        (lambda: net.run("gateway", "nft flush ruleset"), "gated class"),
        (lambda: net.run("gateway", "tc qdisc replace dev wan root fq_codel"), "gated class"),
        (reconnect, "gated class"),
        (lambda: net.run("gateway", f"{CAKE} diffserv3"), "bulk tin"),
    ):
        repairs = journal().count("They are back")
        lose()
        wait_until(lambda repairs=repairs: journal().count("They are back") > repairs)
        before = slowed_packets(net, counter)
        wait_until(lambda before=before, counter=counter: slowed_packets(net, counter) > before + 20)

    systemctl("reload nosgate")
    wait_until(lambda: "The settings were read again." in journal())
    time.sleep(3)
    assert systemctl("show nosgate -P MainPID") == pid
    assert int(systemctl("show nosgate -P WatchdogTimestampMonotonic")) > int(first_beat)
    systemctl("stop nosgate")
    assert systemctl("show nosgate -P Result") == "success", journal()
    status = ["/opt/nosgate/bin/nosgate", "status", "--json", "--data=/var/lib/nosgate"]
    assert json.loads(subprocess.run(status, capture_output=True).stdout)["alert_count"] >= 1


def slowed_packets(net, counter):
    queues = json.loads(net.run("gateway", "tc -s -j qdisc show dev wan").stdout)
    if counter == "bulk tin":
        return queues[0]["tins"][0]["sent_packets"]
    return sum(queue["packets"] for queue in queues if queue.get("parent") == "6e67:20")
