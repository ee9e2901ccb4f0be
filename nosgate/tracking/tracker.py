"""Give real packets their flow, device and clique. Nothing here looks ahead, so a stream agrees with a file."""

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import LINK_LOCAL, PRIVATE, address_text, inside, mac_text
from nosgate.basics.arrays import Array, column, is_from_log, with_columns
from nosgate.basics.clock import LIVE_WINDOWS, NEVER, WINDOW_US
from nosgate.settings.model import Network
from nosgate.udfs import flows, owners
from nosgate.udfs.gaps import order_ties

MAX_DEVICES = 4096
CLIQUES = ("up", "down", "lan")
_ASSUMED_BPS = (20e6, 100e6, 1e9)
KEY_COLUMNS = ("src_hi", "src_lo", "dst_hi", "dst_lo", "src_port", "dst_port", "proto")


def link_rates(network: Network) -> tuple[Array, list[str]]:
    """Each clique's bit rate, and the names of those that had to be assumed."""
    given = [getattr(network, f"{name}_bps") for name in CLIQUES]
    rates = np.array([rate or assumed for rate, assumed in zip(given, _ASSUMED_BPS, strict=True)], float)
    return rates, [name for name, rate in zip(CLIQUES, given, strict=True) if rate is None]


def local_networks(named: tuple[str, ...]) -> tuple[str, ...]:
    return (*(named or PRIVATE), *LINK_LOCAL)


class Tracker:
    STATE = ("table", "rows_used", "next_flow", "facts", "fact_counts", "devices", "evicted")

    def __init__(self, named_local: tuple[str, ...], devices: int = MAX_DEVICES, most_flows: int | None = None) -> None:
        self._most_flows, self.evicted = most_flows, 0
        self._local = local_networks(named_local)
        self._learns_ipv6 = not any(":" in network for network in named_local)
        self.table = np.zeros((1024, flows.ROW_WORDS), np.int64)
        self.rows_used = 0
        self.next_flow = 0
        self.facts = np.zeros((8 * devices, 4), np.int64)
        self.fact_counts = np.zeros(6, np.int64)
        self.devices = np.zeros((devices + 1, 3), np.int64)

    def track(self, packets: pa.Table) -> tuple[pa.Table, pa.Table]:
        """`packets`, which are in time order, in packet order and with their ids; and the flows that they opened."""
        ts_us = column(packets, "ts_us")
        self._make_room(len(packets), int(ts_us[0]) // WINDOW_US)
        src_hi, src_lo, dst_hi, dst_lo, src_port, dst_port, proto = (column(packets, name) for name in KEY_COLUMNS)
        rest = src_port.astype(np.int64) << 24 | dst_port << 8 | proto
        is_log = is_from_log(packets)
        if is_log:
            # A record is a flow of its own, live through its whole span.
            rest = column(packets, "record_id").copy()
        live_until = (column(packets, "end_us") if is_log else ts_us) // WINDOW_US + LIVE_WINDOWS
        flow_id, place, openers = flows.assign_flows(
            ts_us, src_hi, src_lo, dst_hi, dst_lo, rest, live_until, WINDOW_US, self.table, self.next_flow
        )
        src, dst = (
            owners.Ends(
                hi[openers], lo[openers], column(packets, mac)[openers], inside(self._local, hi[openers], lo[openers])
            )
            for hi, lo, mac in ((src_hi, src_lo, "src_mac"), (dst_hi, dst_lo, "dst_mac"))
        )
        device, clique, address = owners.assign_owners(
            src, dst, self._learns_ipv6, self.facts, self.fact_counts, self.devices
        )
        device_id, clique_id = flows.spread_owners(flow_id, place, self.next_flow, device, clique, self.table)
        opened = with_columns(
            packets.select([*KEY_COLUMNS, "record_id"] if is_log else KEY_COLUMNS).take(openers),
            flow_id=flow_id[openers],
            first_us=ts_us[openers],
            device_id=device,
            clique_id=clique,
            device_hi=address[:, 0],
            device_lo=address[:, 1],
        )
        self.next_flow += len(openers)
        self.rows_used += len(openers)
        tracked = with_columns(packets, flow_id=flow_id, device_id=device_id, clique_id=clique_id)
        if is_log:
            tracked = with_columns(tracked, live_until=live_until)
        order = order_ties(ts_us, flow_id)
        return (tracked.take(order) if len(order) else tracked), opened

    def device_name(self, device_id: int) -> str | None:
        kind, hi, lo = self.devices[device_id].tolist()
        return {owners.DEVICE_BY_MAC: mac_text(lo % 2**48), owners.DEVICE_BY_ADDRESS: address_text(hi, lo)}.get(kind)

    def learnt_prefixes(self) -> list[str]:
        return sorted(f"{address_text(int(hi), 0)}/64" for hi in self.facts[self.facts[:, 0] == owners.LOCAL_PREFIX, 1])

    @property
    def flows_without_room(self) -> int:
        """How many flows got no device because there was no room for another."""
        return int(self.fact_counts[0])

    def live_flows(self, window: int) -> int:
        return int(np.count_nonzero(self._is_live(window)))

    def forget(self, device_ids: Array) -> None:
        """Free these ids for other devices, and end their flows."""
        facts, gone = self.facts[self.facts[:, 0] != 0], self.devices[device_ids]
        is_gone = (facts[:, 0] >= owners.DEVICE_BY_MAC) & np.isin(facts[:, 3], device_ids)
        is_gone |= (facts[:, 0] == owners.HOST) & np.isin(facts[:, 1], gone[gone[:, 0] == owners.DEVICE_BY_MAC, 2])
        self.facts[:], self.devices[device_ids] = 0, 0
        owners.reinsert(facts[~is_gone], self.facts)
        self.fact_counts[owners.HOST] = np.count_nonzero(self.facts[:, 0] == owners.HOST)
        self.table[np.isin(self.table[:, flows.OWNER] >> 2, device_ids), flows.UNTIL] = -NEVER

    def _is_live(self, window: int) -> Array:
        return np.asarray((self.table[:, flows.FLOW] != 0) & (self.table[:, flows.UNTIL] >= window))

    def _make_room(self, packets: int, window: int) -> None:
        if self.rows_used + packets > 0.8 * len(self.table):
            live = self.table[self._is_live(window)]
            if self._most_flows and len(live) > self._most_flows:
                self.evicted += len(live) - self._most_flows
                live = live[np.argsort(live[:, flows.UNTIL], kind="stable")[-self._most_flows :]]
            self.table = np.zeros((1 << int(1.6 * (len(live) + packets) + 512).bit_length(), flows.ROW_WORDS), np.int64)
            flows.rehash(live, self.table)
            self.rows_used = len(live)
