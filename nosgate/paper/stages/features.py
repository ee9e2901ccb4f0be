"""Stored packets to stored features."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import column
from nosgate.basics.clock import WINDOW_US
from nosgate.paper.features import FEATURES
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.stages.stage import Work
from nosgate.tables import TABLES
from nosgate.tables.columns import HANDSHAKES

_DENSE_CHUNK_ROWS = 262_144
PACKET_COLUMNS = ("ts_us", "flow_id", "size", *(column.name for column in HANDSHAKES))


def feature_chunks(
    featuriser: Featuriser, links: Links, packets: Iterable[pa.Table], first_window: int, end_window: int
) -> Iterator[pa.Table]:
    """The features of chunks of packets. A dense grid also gets the windows between the chunks, and after them."""
    if not links.is_world:
        for chunk in packets:
            first_us, last_us = column(chunk, "ts_us")[[0, -1]].tolist()
            yield featuriser.features(chunk, first_us // WINDOW_US, last_us // WINDOW_US + 1)
        return
    step = max(1, _DENSE_CHUNK_ROWS // len(links.flow_clique))
    for chunk in itertools.chain(filter(len, packets), [TABLES["packets"].arrow_schema.empty_table()]):
        ts_us = column(chunk, "ts_us")
        stop = int(ts_us[-1]) // WINDOW_US + 1 if len(ts_us) else end_window
        for start in range(first_window, stop, step):
            end = min(start + step, stop)
            low, high = np.searchsorted(ts_us, [start * WINDOW_US, end * WINDOW_US])
            yield featuriser.features(chunk.slice(low, high - low), start, end)
        first_window = stop


def build_features(work: Work) -> None:
    columns = PACKET_COLUMNS if work.is_dense else (*PACKET_COLUMNS, "device_id", "clique_id")
    unknown = []
    if work.is_log:
        columns += ("packet_count", "live_until")
        unknown = [feature.name for feature in FEATURES if "flowlog" not in feature.contracts]
    with work.writer("features") as writer:
        for trace in work.traces:
            packets = work.chunks("packets", columns, trace=trace)
            for chunk in feature_chunks(Featuriser(work.links), work.links, packets, 0, work.known["end_window"]):
                writer.write(chunk.drop_columns(unknown), trace=trace)
