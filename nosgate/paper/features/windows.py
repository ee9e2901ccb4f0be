"""Aggregate packets into one row of features for each flow and window."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column, compacted, is_from_log
from nosgate.basics.clock import LIVE_WINDOWS, NEVER, WINDOW_US
from nosgate.paper.features import GROUPS
from nosgate.paper.features.group import Chunk, Links
from nosgate.udfs.gaps import gaps_in_window

_SUMS = {name: expression for group in GROUPS for name, expression in group.sums.items()}


class Featuriser:
    def __init__(self, links: Links) -> None:
        self._links = links
        self.groups = [group() for group in GROUPS]

    def features(self, packets: pa.Table, first_window: int, end_window: int) -> pa.Table:
        """The rows of these windows: all of them in a world, else those with packets."""
        chunk = self._chunk(packets, first_window, end_window)
        columns = {name: chunk.rows[name] for name in ("window_id", "flow_id", "device_id", "clique_id", "live_until")}
        for group in self.groups:
            columns |= {name: values.astype(np.float32) for name, values in group.compute(chunk).items()}
        return pa.table(columns)

    def _chunk(self, packets: pa.Table, first_window: int, end_window: int) -> Chunk:
        ts_us, flow_id = column(packets, "ts_us"), column(packets, "flow_id")
        links = self._links
        flow, flows = (flow_id.copy(), len(links.flow_clique)) if links.is_world else compacted(flow_id)
        window = ts_us // WINDOW_US
        keys = (window - first_window) * flows + flow
        sums = (
            pl.LazyFrame(
                {
                    "key": keys,
                    "size": column(packets, "size"),
                    "packet_count": column(packets, "packet_count", 1),
                    "gap_us": gaps_in_window(ts_us, flow, flows, WINDOW_US),
                    "offset_us": ts_us - window * WINDOW_US,
                    "last": np.arange(len(keys), dtype=np.int32),
                }
            )
            .group_by("key")
            .agg(pl.col("last").max(), **_SUMS)
            .collect()
        )
        row_keys = sums["key"].to_numpy()
        rows: dict[str, Array] = {}
        if links.is_world:
            windows = end_window - first_window
            for name in _SUMS:
                rows[name] = np.zeros(windows * flows, np.int64)
                rows[name][row_keys] = sums[name].to_numpy()
            row_keys = np.arange(windows * flows)
            rows["window_id"] = np.repeat(np.arange(first_window, end_window), flows)
            rows["flow_id"] = np.tile(np.arange(flows), windows)
            rows["device_id"] = np.tile(links.flow_device, windows)
            rows["clique_id"] = np.tile(links.flow_clique, windows)
            rows["live_until"] = np.full(len(row_keys), NEVER)
        else:
            order = np.argsort(row_keys)
            row_keys, last = row_keys[order], sums["last"].to_numpy()[order]
            rows = {name: sums[name].to_numpy()[order] for name in _SUMS}
            rows |= {name: column(packets, name)[last] for name in ("flow_id", "device_id", "clique_id")}
            rows["window_id"] = window[last]
            is_log = is_from_log(packets)
            rows["live_until"] = column(packets, "live_until")[last] if is_log else window[last] + LIVE_WINDOWS
        return Chunk(packets, rows, links, keys, row_keys)
