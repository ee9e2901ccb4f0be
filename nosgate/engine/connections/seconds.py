"""Connections are followed in whole seconds, and packets come in whole windows."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import NO_ROWS, column, copied
from nosgate.basics.clock import SECOND_US


def end_of_second_us(progress: pl.DataFrame) -> int:
    """The whole second after its last row."""
    return int((progress["start_us"][-1] // SECOND_US + 1) * SECOND_US)


class WholeSeconds:
    """Holds back the packets of a second that has not ended."""

    STATE = ("held",)

    def __init__(self) -> None:
        self.held = NO_ROWS

    def release(self, packets: pa.Table | None, until_us: int) -> pa.Table:
        """Take packets in time order. Give those of all seconds that have ended by `until_us`."""
        parts = [part for part in (self.held, packets) if part is not None and len(part)] or [self.held]
        both = pa.concat_tables(parts, promote_options="permissive")
        rows = int(np.searchsorted(column(both, "ts_us"), until_us // SECOND_US * SECOND_US))
        self.held = copied(both.slice(rows))
        return both.slice(0, rows)
