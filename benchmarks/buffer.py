"""The replay's buffer against the kernel's: one flood through a real plain queue, and its capture through the replay."""

import time
from typing import NamedTuple

import numpy as np

from benchmarks.testbed import BURST_BYTES, LATENCY_MS, UP_BPS, Testbed
from nosgate import analyze

_SECONDS, _RATE_PPS, _PAYLOAD_BYTES = 4, 600, 1200  # three times what the link carries
_IP_BYTES = _PAYLOAD_BYTES + 28
_FRAME_BYTES = _IP_BYTES + 14


class Outcome(NamedTuple):
    loss_rate: float
    p99_ms: float


def plain_queue_beside_replay(net: Testbed) -> tuple[Outcome, Outcome]:
    """The kernel's outcome, and the replay's."""
    net.plain_queue()
    path, data = net.folder / "flood.pcap", net.folder / "flood-data"
    capture = net.capture(path)
    for _ in range(200):  # until the capture runs, and the neighbours know each other
        net.send("client", 20, 100, 0.2).wait()
        if path.exists() and path.stat().st_size > 500:
            break
    start_s = time.time()
    net.send("flooder", _RATE_PPS, _PAYLOAD_BYTES, _SECONDS, flows=8).wait()
    delays_s = [delay_s for delay_s, _ in net.received("flooder", start_s, time.time())]
    capture.terminate()
    capture.wait()
    kernel = Outcome(1 - len(delays_s) / (_RATE_PPS * _SECONDS), 1000 * float(np.quantile(delays_s, 0.99)))

    # The kernel counts whole frames where nosgate counts IP packets, and its queue holds the burst as well.
    link = {
        "network.up_bps": UP_BPS * _IP_BYTES / _FRAME_BYTES,
        "queue.buffer_ms": LATENCY_MS + 8000 * BURST_BYTES / UP_BPS,
    }
    # Nothing is left out as burn-in when the capture is shorter than that.
    result = analyze(path, settings=link | {"calibration.burn_in": "1h"}, data=data, queues=True)
    [plain] = (row for row in result["queue_metrics"] if (row["gating"], row["population"]) == ("fifo", "all"))
    return kernel, Outcome(plain["loss_rate"], plain["p99_ms"])
