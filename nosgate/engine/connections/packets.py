"""From packets to the progress of their connections."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import Array, column, present, with_columns
from nosgate.basics.clock import SECOND_US
from nosgate.engine.identity import knowledge, owners
from nosgate.udfs import connections
from nosgate.udfs.expiring import PIECE_ROWS, ExpiringTable
from nosgate.udfs.jit import grown

# Half of these places can be filled. That is 30 MB, and far more than a small site has open in a quarter of an hour.
_CONNECTION_PLACES, _ACQUAINTANCE_PLACES = 1 << 19, 1 << 18
_ENDS = ("src_hi", "src_lo", "dst_hi", "dst_lo")
_SERVICES = ("src_port", "dst_port", "proto")
FLOW_COLUMNS = (*_ENDS, *_SERVICES, "device_hi", "device_lo")


def with_device_addresses(tracked: pa.Table, opened: pa.Table) -> pa.Table:
    """A tracker's packets, with the device's true address on those of new flows that show another."""
    own = [column(opened, f"device_{half}") for half in ("hi", "lo")]
    is_shown = [
        (own[0] == column(opened, f"{end}_hi")) & (own[1] == column(opened, f"{end}_lo")) for end in ("src", "dst")
    ]
    is_forged = ~np.where(column(opened, "clique_id") == owners.DOWN, is_shown[1], is_shown[0])
    if not is_forged.any():
        return tracked
    place = column(tracked, "flow_id") - opened["flow_id"][0].as_py()
    hi, lo = (np.where(place >= 0, values[place.clip(0)], 0) for values in own)
    return with_columns(tracked, device_hi=hi, device_lo=lo)


def with_addresses_as_text(progress: pl.DataFrame) -> pl.DataFrame:
    """With `device_ip` and `peer_ip`."""
    return progress.with_columns(
        format_addresses(progress[f"{end}_hi"].to_numpy(), progress[f"{end}_lo"].to_numpy()).alias(f"{end}_ip")
        for end in ("device", "peer")
    )


class ConnectionTracker:
    STATE = ("connections", "acquaintances", "is_two_way", "next_connection_id")

    def __init__(self, is_dense: bool = False) -> None:
        """In the paper's dense worlds every flow leaves a device, and device 0 is one too."""
        self._is_dense = is_dense
        self.connections = ExpiringTable(connections.CONNECTION, _CONNECTION_PLACES)
        self.acquaintances = ExpiringTable(connections.ACQUAINTANCE, _ACQUAINTANCE_PLACES)
        self.is_two_way: Array = np.zeros(0, bool)
        self.next_connection_id = np.zeros(1, np.int64)

    def progress(self, packets: pa.Table) -> pl.DataFrame:
        """The rows of `progress`, without names, for the next whole seconds. Packets bring their flow's columns."""
        given = self._arrays(packets)
        self.is_two_way = grown(self.is_two_way, int(given.device_id.max(initial=0)) + 1)
        out, rows = connections.empty_progress(len(packets)), 0
        for first in range(0, len(packets), PIECE_ROWS):
            stop, now_s = min(first + PIECE_ROWS, len(packets)), int(given.ts_us[first]) // SECOND_US
            self.connections.make_room(stop - first, now_s)
            self.acquaintances.make_room(connections.ACQUAINTANCES_FOR_A_PACKET * (stop - first), now_s)
            tables = connections.Tables(
                self.connections.entries,
                self.connections.used,
                self.acquaintances.entries,
                self.acquaintances.used,
                self.is_two_way,
                self.next_connection_id,
            )
            rows = connections.follow(tables, given, first, stop, out, rows)
        for values in out:
            values.resize(rows, refcheck=False)  # in place, since a copy would double the memory
        columns = out._asdict()
        first_packet = columns.pop("first_packet")
        queries = packets["dns_query"].take(first_packet) if given.is_query.any() else pa.nulls(rows, pa.string())
        return pl.DataFrame(columns | {"dns_query": pl.Series(queries)})

    def forget(self, device_ids: Array) -> None:
        self.connections.forget(device_ids)
        self.acquaintances.forget(device_ids)
        self.is_two_way[device_ids[device_ids < len(self.is_two_way)]] = False

    def _arrays(self, packets: pa.Table) -> connections.Packets:
        device_id, clique_id = column(packets, "device_id"), column(packets, "clique_id")
        is_query = np.zeros(len(packets), bool)
        is_query[present(packets, "dns_query")] = True

        def typed(name: str, kind: type, default: int = 0) -> Array:
            """Always the same type, or Numba would compile the kernel again."""
            values: Array = column(packets, name, default).astype(kind, copy=False)
            values.flags.writeable = False
            return values

        has_no_device = (device_id == knowledge.NO_DEVICE) & (not self._is_dense)
        return connections.Packets(
            **{name: typed(name, np.int64) for name in ("ts_us", *_ENDS, "size", "device_hi", "device_lo")},
            **{name: typed(name, np.int32) for name in _SERVICES},
            tcp_flags=typed("tcp_flags", np.int32, connections.NO_FLAGS),
            device_id=np.where(has_no_device, connections.NOT_FOLLOWED, device_id).astype(np.int32),
            is_from_outside=(clique_id == owners.DOWN) & (not self._is_dense),
            is_to_outside=(clique_id == owners.UP) | self._is_dense,
            is_query=is_query,
        )
