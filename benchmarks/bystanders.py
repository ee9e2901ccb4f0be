"""What an innocent device gets while another fills the uplink with many flows, in four queues, with and without a gate."""

import json
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import guest
from benchmarks.measure import Row
from benchmarks.testbed import ADDRESSES, open_testbed
from nosgate.enforce.firewall import Firewall, address_element
from nosgate.enforce.queues import Interfaces
from nosgate.settings.load import settings_from

_UP_BPS, _FLOWS, _SECONDS, _ROUNDS = 4_000_000, 32, 8, 3
_RATE = f"{_UP_BPS}bit"
_QUEUES = {
    "a plain queue": [f"root handle 1: tbf rate {_RATE} burst 6000 latency 200ms"],
    "fq_codel": [f"root handle 1: tbf rate {_RATE} burst 6000 latency 200ms", "parent 1:1 fq_codel"],
    "CAKE, fair between flows": [f"root cake bandwidth {_RATE} diffserv3 flows"],
    "CAKE, fair between hosts": [f"root cake bandwidth {_RATE} diffserv3 dual-srchost nat"],
}


def bystanders(_folder: Path) -> Iterator[Row]:
    if reason := guest.why_not():
        print(f"bystanders is skipped: {reason}", file=sys.stderr)
        return
    for line in guest.run_in_guest("-m", "benchmarks.bystanders"):
        if line.startswith("["):
            yield Row(*json.loads(line))
        else:
            print(line, file=sys.stderr)


def _measured(queue: list[str], is_gated: bool) -> str:
    """The gate is set directly, so this measures the response and not how soon an attack is found."""
    with tempfile.TemporaryDirectory() as folder, open_testbed(Path(folder)) as net:
        net.use_nat()
        net.start_iperf()
        for words in queue:
            net.run("gateway", f"tc qdisc replace dev wan {words}")
        if is_gated:
            firewall, flooder = Firewall(net.router()), ADDRESSES["flooder"][0]
            firewall.set_up(Interfaces("wan", up_bps=_UP_BPS, replaces_queue=True), settings_from({}).gate.weight, ())
            firewall.gate([(address_element(flooder), 3600, flooder)])
        attack = net.iperf("flooder", 3600, f"--parallel={_FLOWS}")
        net.run("client", f"ping -c 4 {ADDRESSES['sink'][0]}", check=False)  # while the attack builds up
        rates_mbps: list[float] = []
        delays_ms: list[float] = []
        for _ in range(_ROUNDS):
            ping = net.start("client", "ping", "-i", 0.2, "-w", _SECONDS, ADDRESSES["sink"][0], stdout=subprocess.PIPE)
            rates_mbps.append(net.throughput_bps(net.iperf("client", _SECONDS)) / 1e6)
            delays_ms += map(float, re.findall(rb"time=([\d.]+)", ping.communicate()[0]))
        if attack.poll() is not None:
            raise RuntimeError("the attack ended early")
    return (
        f"{statistics.median(rates_mbps):.2f} Mb/s ({min(rates_mbps):.2f} to {max(rates_mbps):.2f}), "
        f"delay {statistics.median(delays_ms):.0f} ms (95%: {statistics.quantiles(delays_ms, n=20)[-1]:.0f})"
    )


if __name__ == "__main__":
    for name, commands in _QUEUES.items():
        with_gate, without = _measured(commands, True), _measured(commands, False)
        print(json.dumps([f"a bystander in {name}", with_gate, f"no gate: {without}", "", "", None]))
