"""A client, a flooder, a gateway with a slow uplink and a sink, wholly inside network namespaces made here."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nosgate.enforce.router import Router

UP_BPS = 2_000_000
BURST_BYTES, LATENCY_MS = 3000, 200  # of the plain queue
ADDRESSES = {
    "client": ("192.168.77.2", "fd77::2"),
    "flooder": ("192.168.77.3", "fd77::3"),
    "sink": ("198.51.100.2", "2001:db8::2"),
}
GATEWAY = "192.168.77.1"
_IPERF_PORTS = {"client": 5201, "flooder": 5202}
_UDP = str(Path(__file__).with_name("udp.py"))


def why_not(*also_needed: str) -> str | None:
    if missing := [tool for tool in ("ip", "tc", "nft", "tcpdump", "unshare", *also_needed) if not shutil.which(tool)]:
        return f"{', '.join(missing)} not installed"
    is_allowed = (
        os.geteuid() == 0
        and subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode == 0
    )
    return None if is_allowed else "network namespaces are not allowed here"


class Testbed:
    __test__ = False

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self.folder, self._stack = folder, stack
        self._prefix = f"nosgate-{os.getpid()}-"
        for host in ("gateway", *ADDRESSES):
            subprocess.run(["ip", "netns", "add", self._prefix + host], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self._prefix + host])
        self.run(
            "gateway",
            "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0",
        )
        self.run("gateway", "ip link add br-lan type bridge")
        for address, bits in zip(ADDRESSES["client"], (24, 64), strict=True):
            self.run("gateway", f"ip address add {address[:-1]}1/{bits} dev br-lan")
        for host in ADDRESSES:
            self.connect(host)
        self.run("gateway", "ip link set br-lan up")

    def namespace(self, host: str) -> str:
        return self._prefix + host

    def connect(self, host: str) -> None:
        port = "wan" if host == "sink" else f"to-{host}"
        self.run(host, "sysctl -qw net.ipv6.conf.default.accept_dad=0")
        self.run("gateway", f"ip link add {port} type veth peer name eth0 netns {self.namespace(host)}")
        self.run("gateway", f"ip link set {port} up" + " master br-lan" * (host != "sink"))
        self.run(host, "ip link set eth0 up")
        for address, bits in zip(ADDRESSES[host], (24, 64), strict=True):
            self.run(host, f"ip address add {address}/{bits} dev eth0")
            self.run(host, f"ip route add default via {address[:-1]}1")
            if host == "sink":
                self.run("gateway", f"ip address add {address[:-1]}1/{bits} dev wan")

    def router(self) -> Router:
        """The gateway, for a `Firewall` in this process."""
        prefix = ["ip", "netns", "exec", self.namespace("gateway")]

        class Gateway(Router):
            def run(self, command: list[str], script: str | None = None) -> str:
                return super().run([*prefix, *command], script)

        return Gateway()

    def run(self, host: str, command: str, check: bool = True) -> subprocess.CompletedProcess[str]:
        words = command.replace("nosgate ", f"{sys.executable} -m nosgate ", command.startswith("nosgate ")).split()
        return subprocess.run(
            ["ip", "netns", "exec", self._prefix + host, *words], check=check, capture_output=True, text=True
        )

    def start(self, host: str, *command: object, **options: Any) -> subprocess.Popen[bytes]:
        process = self._stack.enter_context(
            subprocess.Popen(["ip", "netns", "exec", self._prefix + host, *map(str, command)], **options)
        )
        self._stack.callback(process.kill)
        return process

    def plain_queue(self) -> None:
        self.run(
            "gateway",
            f"tc qdisc replace dev wan root handle 1: tbf rate {UP_BPS}bit burst {BURST_BYTES} latency {LATENCY_MS}ms",
        )

    def use_nat(self) -> None:
        self.nft("table ip nat { chain out { type nat hook postrouting priority srcnat; oifname wan masquerade; }; }")

    def nft(self, script: str) -> None:
        self.start("gateway", "nft", script).wait()

    def start_sshd(self) -> list[str]:
        """On the gateway, with keys made here. Returns the flags with which nosgate reaches it from the client."""
        folder, address = self.folder, GATEWAY
        for key in ("host", "user"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True)
        (folder / "known").write_text(f"{address} {(folder / 'host.pub').read_text()}")
        (folder / "ssh").write_text(f"IdentityFile {folder}/user\nUserKnownHostsFile {folder}/known\n")
        (folder / "sshd").write_text(
            f"ListenAddress {address}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\n"
            "StrictModes no\nPidFile none\nPasswordAuthentication no\n"
        )
        # It wants a folder under /run. The mount is seen by this process alone.
        command = f"mount -t tmpfs none /run && mkdir /run/sshd && exec {shutil.which('sshd')} -D -f {folder}/sshd"
        self.start("gateway", "unshare", "--mount", "sh", "-c", command)
        return [f"--router=root@{address}", f"--ssh-config={folder}/ssh"]

    def start_sink(self) -> None:
        self.start(
            "sink",
            sys.executable,
            _UDP,
            "sink",
            600,
            stdout=self._stack.enter_context((self.folder / "sink").open("wb")),
        )

    def send(
        self, host: str, rate_pps: float, size: int, seconds: float, flows: int = 1, version: int = 4
    ) -> subprocess.Popen[bytes]:
        return self.start(
            host, sys.executable, _UDP, "send", ADDRESSES["sink"][version == 6], rate_pps, size, seconds, flows
        )

    def start_iperf(self) -> None:
        for port in _IPERF_PORTS.values():
            self.start("sink", "iperf3", "--server", f"--port={port}", stdout=subprocess.DEVNULL)
        for port in _IPERF_PORTS.values():
            while f":{port}" not in self.run("sink", "ss -ltn").stdout:
                time.sleep(0.1)

    def iperf(self, host: str, seconds: int, *flags: str) -> subprocess.Popen[bytes]:
        """A TCP upload to the sink."""
        command = ["iperf3", "--json", f"--client={ADDRESSES['sink'][0]}", f"--port={_IPERF_PORTS[host]}"]
        return self.start(host, *command, f"--time={seconds}", "--length=8K", *flags, stdout=subprocess.PIPE)

    @staticmethod
    def throughput_bps(iperf: subprocess.Popen[bytes]) -> float:
        return float(json.loads(iperf.communicate()[0])["end"]["sum_received"]["bits_per_second"])

    def capture(self, target: object, **options: Any) -> subprocess.Popen[bytes]:
        command = [
            "tcpdump",
            "--immediate-mode",
            "-U",
            "-B",
            16_384,
            "-Z",
            "root",
            "-s",
            200,
            "-w",
            target,
            "-i",
            "br-lan",
        ]
        return self.start("gateway", *command, stderr=subprocess.DEVNULL, **options)

    def watch(self, *flags: str) -> subprocess.Popen[bytes]:
        """Started on a live capture, and returned once it has judged its first packets."""
        log = self.folder / "watch.log"
        command = [sys.executable, "-m", "nosgate", "watch", "--interface=br-lan", f"--set=network.up_bps={UP_BPS}"]
        watch = self.start(
            "gateway",
            *command,
            *flags,
            stdout=subprocess.PIPE,
            stderr=self._stack.enter_context(log.open("wb")),
        )
        for _ in range(400):
            self.send("client", 20, 100, 0.5).wait()
            if "Learning" in log.read_text():
                return watch
            if watch.poll() is not None:
                break
        raise RuntimeError(log.read_text())

    def received(self, host: str, start_s: float, end_s: float) -> list[tuple[float, int]]:
        """The delay and DSCP of what the host sent in this time and the sink got."""
        time.sleep(max(0, end_s + 1 - time.time()))
        rows = [json.loads(line) for line in (self.folder / "sink").read_text().split("\n")[:-1]]
        return [
            (delay_s, dscp)
            for sender, sent_s, delay_s, dscp in rows
            if sender in ADDRESSES[host] and start_s <= sent_s < end_s
        ]

    def gates(self) -> Any:
        return json.loads(self.run("gateway", "nosgate gates --json").stdout)


@contextlib.contextmanager
def open_testbed(folder: Path) -> Iterator[Testbed]:
    with contextlib.ExitStack() as stack:
        yield Testbed(folder, stack)
