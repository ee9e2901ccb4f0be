"""Make an attack in the name of a device, generated or real."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from nosgate.basics.clock import HOUR_US
from nosgate.paper.households.attacks import ATTACKS
from nosgate.paper.households.talk import Talker


def busiest_hour(chunks: Iterable[pl.DataFrame], address: int, before_us: int) -> pl.DataFrame | None:
    """The hour of the clock in which the device sent most to single hosts, from packets in time order."""
    is_sent = (pl.col("src_lo") == address) & (pl.col("dst_lo") // 2**24 % 256 < 224) & (pl.col("dst_lo") % 256 != 255)
    sent_bytes, hour = pl.col("size").filter(is_sent).sum(), pl.col("ts_us") // HOUR_US
    candidates = pl.DataFrame()  # the busiest hour so far, and the latest, which may go on in the next chunk
    for chunk in chunks:
        own = chunk.filter(is_sent | (pl.col("dst_lo") == address), pl.col("ts_us") < before_us)
        candidates = pl.concat([candidates, own], how="diagonal")
        candidates = candidates.filter((sent_bytes.over(hour) == sent_bytes.over(hour).max()) | (hour == hour.max()))
    if candidates.is_empty():
        return None
    best = candidates.filter(sent_bytes.over(hour) == sent_bytes.over(hour).max())
    return best.filter(hour == hour.min()).with_columns(pl.col("ts_us") % HOUR_US)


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
    hours = sent.group_by(pl.col("ts_us") // HOUR_US).agg(pl.sum("size"))["size"].to_numpy()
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
