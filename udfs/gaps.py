"""What the window aggregation needs to know about each packet's predecessor."""

import numpy as np

from nosgate.udfs.jit import Array, kernel

_LONG_AGO_US = -(2**62)  # before any packet, and still safe to add to


@kernel
def gaps_in_window(ts_us: Array, flow: Array, flow_count: int, window_us: int) -> Array:
    """µs since the flow's last packet in the same window; 0 for its first. `flow` counts from 0 to `flow_count`."""
    last_us = np.full(flow_count, _LONG_AGO_US, np.int64)
    gaps_us = np.empty(len(ts_us), np.int64)
    window_start_us = _LONG_AGO_US
    for at in range(len(ts_us)):
        now_us = ts_us[at]
        if now_us >= window_start_us + window_us:
            window_start_us = now_us - now_us % window_us
        gaps_us[at] = now_us - last_us[flow[at]] if last_us[flow[at]] >= window_start_us else 0
        last_us[flow[at]] = now_us
    return gaps_us


def order_ties(ts_us: Array, flow_id: Array) -> Array:
    """The stable order by time and then flow, of packets that are in time order. Empty if nothing moves."""
    tied = np.flatnonzero(ts_us[1:] == ts_us[:-1])
    if np.all(flow_id[tied] <= flow_id[tied + 1]):
        return np.empty(0, np.int64)
    order, is_tied = np.arange(len(ts_us)), np.zeros(len(ts_us), bool)
    is_tied[tied] = is_tied[tied + 1] = True
    order[is_tied] = order[is_tied][np.lexsort((flow_id[is_tied], ts_us[is_tied]))]
    return order
