"""A capture of exports."""

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_text
from nosgate.basics.arrays import Array
from nosgate.read.capture import CaptureParser
from nosgate.read.exports.collector import Collector
from nosgate.read.handshakes import Handshakes
from nosgate.read.tally import Tally
from nosgate.udfs import decode


class ExportParser(CaptureParser):
    """Gives the flow records in a capture's datagrams to one port, in place of its packets."""

    def __init__(self, name: str, frames: Tally, collector: Collector, port: int) -> None:
        """`frames` is the account of the capture itself. That of the records is the collector's."""
        super().__init__(name, frames, Handshakes())
        self._collector, self._port = collector, port

    def _table(
        self, data: Array, packets: decode.Packets, payloads: decode.Payloads, passages: decode.Passages
    ) -> pa.Table | None:
        for at in np.flatnonzero((packets.proto == decode.UDP) & (packets.dst_port == self._port)).tolist():
            datagram = data[payloads.offset[at] :][: payloads.captured[at]].tobytes()
            sender = address_text(int(packets.src_hi[at]), int(packets.src_lo[at]))
            self._collector.add(datagram, sender, int(packets.src_port[at]), int(packets.ts_us[at]))
        return self._collector.take()
