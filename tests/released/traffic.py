"""The traffic behind the released fixtures."""

from crafted import T0_US, Packet, chatter, flood, pcap

SECOND = 10**6
WATCH_FLAGS = ["--set=detectors=nos-plus,nos", "--set=calibration.burn_in=65m"]
CAPTURE = pcap(sorted(chatter(200, rate=0.5) + flood(T0_US + 150 * SECOND, 1)))
BEFORE_RESTART = pcap(chatter(4000, rate=0.3))
# Too slow a scan for the rules that need no history, so only a state that kept what it learnt finds it.
_SCAN = [
    Packet(T0_US + (4100 + 8 * at) * SECOND, "192.168.1.11", f"203.0.113.{at}", 999, 2323, 6, b"") for at in range(40)
]
AFTER_RESTART = pcap(sorted(chatter(600, seed=1, start_us=T0_US + 4001 * SECOND, rate=0.3) + _SCAN))
