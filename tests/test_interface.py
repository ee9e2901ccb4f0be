"""`watch --interface`. All traffic stays in network namespaces that the tests make."""

import json
import signal
import subprocess
import sys

import pytest
from processes import wait_for

from benchmarks.bursts import quieten, send_bursts
from nosgate.basics.errors import InputError
from nosgate.model.reasons import DROPPED_BY_KERNEL
from nosgate.read import libpcap

# It drives the source as the loop does, and prints its fault and counts whenever they change.
REPORTER = """
import json, signal, sys
from nosgate.live.keeper import Keeper
from nosgate.live.sources.interface import open_interface
from nosgate.engine.engine import Engine, stream_settings
keeper, before = Keeper(Engine(stream_settings())), None
with open_interface(sys.argv[1]) as source:
    while True:
        list(source.advance(keeper))
        tally = source.tally
        if before != (now := json.dumps([source.fault, tally.packets, tally.records, tally.skipped])):
            print(before := now, flush=True)
"""


class Reporter:
    def __init__(self, net, interface):
        self._path = net.folder / "reports"
        with self._path.open("wb") as file:
            self.process = net.start("gateway", sys.executable, "-c", REPORTER, interface, stdout=file)
        self.until(lambda: True)

    def until(self, is_so):
        def look():
            assert self.process.poll() is None
            if lines := self._path.read_text().split("\n")[:-1]:
                self.fault, self.packets, self.records, self.skipped = json.loads(lines[-1])
            return lines and is_so()

        wait_for(look)


@pytest.fixture
def quiet(net):
    quieten(net)
    return net


def test_bursts_are_captured_whole_and_what_came_before_a_stop_is_judged(quiet):
    command = [sys.executable, "-m", "nosgate", "watch", "--interface", "br-lan", "--json"]
    watch = quiet.start("gateway", *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    wait_for(lambda: b"Capturing on br-lan" in watch.stderr.readline())
    send_bursts(quiet, 1, 2000, pause_s=1.5)
    send_bursts(quiet, 1, 2000)
    wait_for(lambda: b"Learning" in watch.stderr.readline())
    send_bursts(quiet, 1, 2000)
    watch.terminate()
    metrics = json.loads(watch.stdout.read())["metrics"]
    assert (watch.wait(), metrics["packets"], metrics["skipped_frames"]) == (0, 6000, 0)


def test_every_packet_is_read_or_counted_as_dropped(quiet):
    seen = Reporter(quiet, "br-lan")
    seen.process.send_signal(signal.SIGSTOP)
    send_bursts(quiet, 1, sent := 60_000, size=1400)  # more than twice what the ring holds
    seen.process.send_signal(signal.SIGCONT)
    seen.until(lambda: seen.records >= sent)
    assert seen.packets > 10_000 and seen.skipped == {DROPPED_BY_KERNEL: sent - seen.packets}


def test_it_says_when_the_interface_is_lost_and_comes_back_with_it(quiet):
    def expect(fault, *commands):
        for command in commands:
            quiet.run("gateway", command)
        seen.until(lambda: fault in (seen.fault or "") if fault else seen.fault is None)
        if not fault:
            before = seen.packets
            quiet.start("gateway", sys.executable, "benchmarks/udp.py", "send", "10.77.0.2", 50, 100, 0.4, 1).wait()
            seen.until(lambda: seen.packets == before + 20)

    add = "ip link add tap type veth peer name other"
    up = ("ip address replace 10.77.0.1/24 dev tap", "ip link set tap up", "ip link set other up")
    up += ("ip neighbour replace 10.77.0.2 lladdr 02:00:00:00:00:01 dev tap",)
    quiet.run("gateway", add)
    seen = Reporter(quiet, "tap")
    expect("tap is down")
    expect(None, *up)
    expect("tap has no link", "ip link set other down")
    expect("tap is down", "ip link set tap down")
    expect(None, *up)
    expect("There is no interface tap", "ip link delete tap")
    expect(None, add, *up)


def test_a_missing_right_or_interface_is_named(net):
    def refusal(command):
        done = net.run("gateway", command, check=False)
        assert done.returncode == 2
        return done.stderr

    for name in ("eth9", "x" * 40):
        assert f"There is no interface {name}. This machine has br-lan," in refusal(f"nosgate watch --interface {name}")
    without_right = f"setpriv --bounding-set=-net_raw {sys.executable} -m nosgate watch --interface br-lan"
    assert "needs the right CAP_NET_RAW" in refusal(without_right)


def test_a_missing_libpcap_is_named(monkeypatch):
    monkeypatch.setattr(libpcap, "_LIBRARY_NAMES", ("libabsent.so",))
    with pytest.raises(InputError, match="apt install libpcap"):
        libpcap.library.__wrapped__()


@pytest.mark.parametrize("sources", [(), ("-", "--interface=lo")])
def test_watch_takes_exactly_one_source(cli, sources):
    assert "Give `watch` one source" in cli("watch", *sources, code=2).err
