"""For the replay, turn the slices of a flow log back into single packets, so that its figures count packets."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import column, in_time_order, with_columns
from nosgate.basics.clock import SLICE_US

# A log with more packets than this is replayed in small groups of them, which bounds the time.
MOST_PIECES = 10_000_000


def spread(slices: pa.Table, log_packets: int) -> pa.Table:
    """A slice's packets arrive evenly through the 25 ms that hold it, so a chunk of whole windows keeps its bounds."""
    packets, size = column(slices, "packet_count"), column(slices, "size")
    pieces = np.maximum(-(-packets // -(-max(log_packets, 1) // MOST_PIECES)), size > 0)
    row = np.repeat(np.arange(len(slices)), pieces)
    count, place = pieces[row], np.arange(len(row)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    ts_us = column(slices, "ts_us")[row]
    # Each flow has a phase of its own, or the first packets of all slices would arrive together.
    offset_us = (place * SLICE_US + ts_us % SLICE_US) // count
    shares = {
        name: total[row] // count + (place < total[row] % count)
        for name, total in (("packet_count", packets), ("size", size))
    }
    return in_time_order(with_columns(slices.take(row), ts_us=ts_us - ts_us % SLICE_US + offset_us, **shares))
