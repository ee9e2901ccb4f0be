"""What the window aggregation needs to know about each packet's predecessor."""

import numpy as np

from nosgate.udfs.jit import Array, kernel


@kernel
def gaps_in_window(ts_us: Array, flow: Array, flows: int, window_us: int) -> Array:
    """µs since the flow's last packet in the same window; 0 for its first. `flow` counts from 0 to `flows`."""
    last_us = np.full(flows, -(2**62), np.int64)
    gaps = np.empty(len(ts_us), np.int64)
    window_start = -(2**62)
    for at in range(len(ts_us)):
        now = ts_us[at]
        if now >= window_start + window_us:
            window_start = now - now % window_us
        gaps[at] = now - last_us[flow[at]] if last_us[flow[at]] >= window_start else 0
        last_us[flow[at]] = now
    return gaps


@kernel
def order_ties(ts_us: Array, flow_id: Array) -> Array:
    """The stable order by time and then flow, of packets that are in time order. Empty if nothing moves."""
    order = np.empty(0, np.int64)
    start, is_sorted = 0, True
    for at in range(1, len(ts_us) + 1):
        if at < len(ts_us) and ts_us[at] == ts_us[start]:
            is_sorted = is_sorted and flow_id[at - 1] <= flow_id[at]
            continue
        if not is_sorted:
            if len(order) == 0:
                order = np.arange(len(ts_us))
            order[start:at] = start + np.argsort(flow_id[start:at], kind="mergesort")
        start, is_sorted = at, True
    return order
