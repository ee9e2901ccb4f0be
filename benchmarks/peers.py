"""The peers. `python -m benchmarks.peers FILE` is NFStream's flow metering, as a process of its own."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from nosgate.basics.arrays import Array


def nfstream_flows(path: Path, counts_windows: bool = False) -> int:
    from nfstream import NFPlugin, NFStreamer

    class Windows(NFPlugin):  # type: ignore[misc]
        def on_init(self, packet: Any, flow: Any) -> None:
            flow.udps.windows = {}
            self.on_update(packet, flow)

        def on_update(self, packet: Any, flow: Any) -> None:
            sums = flow.udps.windows.setdefault((packet.time // 250, packet.direction), [0, 0])
            sums[0] += 1
            sums[1] += packet.ip_size

    return sum(1 for _ in NFStreamer(str(path), n_dissections=0, udps=Windows() if counts_windows else None))


def plain_read(path: Path) -> None:
    buffer = bytearray(1 << 22)
    with path.open("rb", 0) as file:
        while file.readinto(buffer):
            pass


def numpy_scan(features: Array, device: Array, burn_in_end: int) -> Array:
    """The normaliser and NOS with their defaults, one window at a time. `features` is windows × flows × features."""
    averaging = (np.arange(device.max() + 1)[:, None] == device) / np.bincount(device)[:, None]
    mean, variance = np.zeros((2, len(averaging), features.shape[2]))
    v, u = np.zeros((2, len(device)))
    scores = np.empty(features.shape[:2])
    for window, x in enumerate(features):
        spread, d = np.sqrt(variance + 1e-6)[device], x - mean[device]
        z = np.clip(d / spread, -8, 8)
        d = d if window < burn_in_end else z * spread
        mean += max(0.001, 1 / (window + 1)) * (averaging @ d)
        variance += max(0.0005, 1 / (window + 1)) * (averaging @ (d * d) - variance)
        slope = v * v / (1 + 0.75 * v * v) - 0.35 * v + 0.25 - u + np.sqrt((z * z).sum(axis=1))
        v, u = v + 0.25 * slope, u + 0.25 * (v - 1.01 * u)
        scores[window] = v
    return scores


def nspy_wfq(ts_us: Array, size: Array, flow: Array, link_bps: float) -> int:
    import simpy
    from ns.packet.packet import Packet
    from ns.scheduler.wfq import WFQServer

    class Sink:
        packets = 0

        def put(self, _packet: Any) -> None:
            self.packets += 1

    def arrive() -> Any:
        for index, (time_us, length, flow_id) in enumerate(
            zip(ts_us.tolist(), size.tolist(), flow.tolist(), strict=True)
        ):
            yield environment.timeout(max(0, time_us / 1e6 - environment.now))
            server.put(Packet(environment.now, length, index, flow_id=flow_id))

    environment = simpy.Environment()
    server = WFQServer(environment, link_bps, dict.fromkeys(np.unique(flow).tolist(), 1))
    server.out = sink = Sink()
    environment.process(arrive())
    environment.run()
    return sink.packets


def dpkt_kitnet(path: Path, packets: int) -> None:
    """Parse each packet, keep running figures for its flow, and have KitNET learn from them and score them."""
    import dpkt
    from pysad.models import KitNet

    model = KitNet(max_size_ae=4, grace_feature_mapping=1000, grace_anomaly_detector=1000)
    flows: dict[object, tuple[float, Array]] = {}
    with path.open("rb") as file:
        for _, (time_s, frame) in zip(range(packets), dpkt.pcap.Reader(file), strict=False):
            ip = dpkt.ethernet.Ethernet(frame).data
            key = ip.src, ip.dst, ip.data.sport, ip.data.dport
            last_s, averages = flows.get(key, (time_s, np.zeros(4)))
            now = np.array([ip.len, ip.len**2, time_s - last_s, ip.len <= 200], float)
            flows[key] = time_s, averages + 0.1 * (now - averages)
            model.fit_score_partial(np.concatenate([now, averages]))


if __name__ == "__main__":
    nfstream_flows(Path(sys.argv[1]))
