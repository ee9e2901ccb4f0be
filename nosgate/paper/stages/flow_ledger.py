"""Add up the packets of every flow that a tracker opens, for the table `flows`."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import Array, column, is_from_log, with_columns
from nosgate.basics.clock import LIVE_WINDOWS, WINDOW_US
from nosgate.engine.identity.knowledge import NO_DEVICE
from nosgate.engine.identity.tracker import CLIQUES, Tracker


class FlowLedger:
    """Flows wait in a spill file with the totals of their first chunk. Only what later chunks add stays in memory."""

    def __init__(self, spill_file: IO[bytes]) -> None:
        self._spill_file = spill_file
        self._spilled_bytes: list[int] = []  # of each chunk of flows
        self._later: list[pl.DataFrame] = []  # the first is the sum of many chunks

    def add(self, packets: pa.Table, opened: pa.Table) -> None:
        """What `Tracker.track` gave for one chunk."""
        totals = _totals_of(packets)
        earlier = len(totals) - len(opened)  # flows are numbered as they open, so the new ones come last
        self._later.append(totals[:earlier])
        if sum(map(len, self._later[1:])) > len(self._later[0]):
            self._later = [_summed(self._later)]
        if len(opened):
            flows = pl.DataFrame(opened).hstack(totals[earlier:].drop("flow_id")).rechunk()
            packed = flows.write_ipc_stream(None, compression="lz4")
            self._spilled_bytes.append(self._spill_file.write(packed.getbuffer()))

    def chunks(self, tracker: Tracker, link_bps: Array) -> Iterator[pa.Table]:
        """The table `flows`, once all packets are added."""
        later = _summed(self._later)
        self._spill_file.seek(0)
        for length in self._spilled_bytes:
            flows = pl.read_ipc_stream(self._spill_file.read(length))
            own = later.filter(pl.col("flow_id").is_between(flows["flow_id"][0], flows["flow_id"][-1]))
            totals = _summed([flows.select(own.columns), own])
            yield _described(flows.with_columns(totals).to_arrow(), tracker, link_bps)


def _totals_of(packets: pa.Table) -> pl.DataFrame:
    ts_us = column(packets, "ts_us")
    live_until = column(packets, "live_until") if is_from_log(packets) else ts_us // WINDOW_US + LIVE_WINDOWS
    each = {
        "flow_id": column(packets, "flow_id"),
        "packets": column(packets, "packet_count", 1).astype(np.int64),
        "bytes": column(packets, "size").astype(np.int64),
        "last_us": ts_us,
        "live_end": live_until + 1,
    }
    return _summed([pl.DataFrame(each)])


def _summed(totals: list[pl.DataFrame]) -> pl.DataFrame:
    """One row for each flow, from rows that come in time order."""
    sums, latest = pl.col("packets", "bytes").sum(), pl.col("last_us", "live_end").last()
    return pl.concat(totals).group_by("flow_id").agg(sums, latest).sort("flow_id")


def _described(flows: pa.Table, tracker: Tracker, link_bps: Array) -> pa.Table:
    device_id, clique_id = column(flows, "device_id"), column(flows, "clique_id")
    text = {
        f"{end}_ip": format_addresses(column(flows, f"{end}_hi"), column(flows, f"{end}_lo"))
        for end in ("src", "dst", "device")
    }
    text["device_ip"] = text["device_ip"].set(pl.Series(device_id == NO_DEVICE), None)
    names = pa.array([tracker.device_name(index) for index in range(device_id.max() + 1)], pa.string())
    return with_columns(
        flows,
        **{name: values.to_arrow() for name, values in text.items()},
        device=names.take(device_id),
        clique=pa.array(CLIQUES).take(clique_id),
        link_bps=link_bps[clique_id],
    )
