"""Make an attack in the name of a device, generated or real."""

import numpy as np
import polars as pl

from nosgate.households.attacks import ATTACKS
from nosgate.households.talk import Talker


def talker_like(sent: pl.DataFrame, address: int, span_s: float, seed: int) -> Talker:
    """A device with the addresses, the cloud and the usual load of these packets, which it sent."""
    is_dns = pl.col("dst_port") == 53
    busiest = (sent.filter(~is_dns, proto=6) if len(sent.filter(~is_dns, proto=6)) else sent).group_by(
        "dst_lo", "dst_port", "src_mac", "dst_mac"
    )
    cloud = busiest.agg(pl.sum("size")).sort("size", "dst_lo", "dst_port").row(-1, named=True)
    resolvers = sent.filter(is_dns)["dst_lo"].mode().sort()
    resolver = resolvers[0] if len(resolvers) else address & ~0xFF | 1
    # The median hour, since a few bursts would swell the mean; but a device that is mostly silent has only its mean.
    hours = sent.group_by(pl.col("ts_us") // 3_600_000_000).agg(pl.sum("size"))["size"].to_numpy()
    hours = np.pad(hours, (0, max(0, int(span_s // 3600) - len(hours))))
    usual = float(np.median(hours)) / 3600 or float(hours.sum()) / max(span_s, 1)
    random = np.random.default_rng(seed)
    return Talker(
        address,
        cloud["dst_lo"],
        resolver,
        random,
        cloud["dst_port"],
        cloud["src_mac"],
        cloud["dst_mac"],
        usual,
        first_port=16_384,
    )


def attack_packets(device: Talker, kind: str, start_us: int, duration_s: float, is_quiet: bool) -> pl.DataFrame:
    device.origin_us, device.parts = start_us, []
    ATTACKS[kind][0](device, 0, duration_s, is_quiet)
    return device.packets().filter(pl.col("ts_us") < start_us + duration_s * 1e6)
