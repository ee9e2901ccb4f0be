"""Give real packets their flow, device and clique. Nothing here looks ahead, so a stream agrees with a file."""

import ipaddress
import sys

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import LINK_LOCAL, PRIVATE, halves
from nosgate.basics.arrays import Array, column, is_from_log, with_columns
from nosgate.basics.clock import LIVE_WINDOWS, NEVER, WINDOW_US
from nosgate.settings.model import Network
from nosgate.tracking.identity import Identities
from nosgate.tracking.leases import Leases, Uses
from nosgate.udfs import flows, sides
from nosgate.udfs.gaps import order_ties
from nosgate.udfs.knowledge import NO_DEVICE

MAX_DEVICES = 4096
CLIQUES = ("up", "down", "lan")
_ASSUMED_BPS = (20e6, 100e6, 1e9)
KEY_COLUMNS = ("src_hi", "src_lo", "dst_hi", "dst_lo", "src_port", "dst_port", "proto")


def link_rates(network: Network) -> tuple[Array, list[str]]:
    """Each clique's bit rate, and the names of those that had to be assumed."""
    given = [getattr(network, f"{name}_bps") for name in CLIQUES]
    rates = np.array([rate or assumed for rate, assumed in zip(given, _ASSUMED_BPS, strict=True)], float)
    return rates, [name for name, rate in zip(CLIQUES, given, strict=True) if rate is None]


def uplink_bps(network: Network) -> float:
    return float(link_rates(network)[0][CLIQUES.index("up")])


def local_networks(named: tuple[str, ...]) -> tuple[str, ...]:
    return (*(named or PRIVATE), *LINK_LOCAL)


def _site(named_local: tuple[str, ...]) -> sides.Site:
    rows = []
    for network in map(ipaddress.ip_network, local_networks(named_local)):
        host_bits = network.max_prefixlen - network.prefixlen
        mask = np.frombuffer((2**128 - 2**host_bits).to_bytes(16), ">i8")
        rows.append((*(halves(str(network.network_address)) or ()), *mask, network.version == 4))
    return sides.Site(np.array(rows, sides.NETWORK), not any(":" in network for network in named_local))


class Tracker:
    STATE = ("table", "rows_used", "next_flow", "identities", "leases", "evicted")

    def __init__(self, named_local: tuple[str, ...], devices: int = MAX_DEVICES, most_flows: int | None = None) -> None:
        self._most_flows, self.evicted = most_flows, 0
        self._site = _site(named_local)
        self.table = np.zeros(1024, flows.FLOW)
        self.rows_used = 0
        self.next_flow = 0
        self.most_devices, self.identities = devices, Identities(devices)
        self.leases = Leases(self.identities.name, devices)

    def track(self, packets: pa.Table, newcomers: int = sys.maxsize) -> tuple[pa.Table, pa.Table]:
        """`packets`, which are in time order, in packet order and with their ids; and the flows that they opened.

        It leaves out the seconds that follow so many `newcomers`, so that the caller can make room for more first.
        """
        ts_us, is_log = column(packets, "ts_us"), is_from_log(packets)
        self._make_room(len(packets), int(ts_us[0]) // WINDOW_US)
        src_port, dst_port, proto = (column(packets, name) for name in ("src_port", "dst_port", "proto"))
        # A log's record is a flow of its own, live through its whole span.
        rest = (
            column(packets, "record_id").copy() if is_log else src_port.astype(np.int64) << 24 | dst_port << 8 | proto
        )
        end_us = column(packets, "end_us") if is_log else ts_us
        live_until = end_us // WINDOW_US + LIVE_WINDOWS
        ends = {name: column(packets, name) for name in ("src_hi", "src_lo", "dst_hi", "dst_lo", "src_mac", "dst_mac")}
        given = flows.Packets(ts_us, **ends, src_port=src_port, dst_port=dst_port, rest=rest, live_until=live_until)
        ids = flows.Tracked(
            *(np.empty(len(packets), kind) for kind in (np.int64, np.int32, np.int32, np.int64, np.int64))
        )
        new = np.empty(len(packets), flows.OPENED)
        done, count = flows.assign_flows(
            given, WINDOW_US, is_log, self._site, self.identities.known, self.table, self.next_flow, ids, new, newcomers
        )
        openers = new["packet"][:count].copy()
        opened = with_columns(
            packets.select([*KEY_COLUMNS, "record_id"] if is_log else KEY_COLUMNS).take(openers),
            flow_id=ids.flow_id[openers],
            first_us=ts_us[openers],
            device_id=ids.device_id[openers],
            clique_id=ids.clique_id[openers],
            **{name: new[name][:count].copy() for name in ("device_hi", "device_lo", "device_mac")},
        )
        self.next_flow += count
        self.rows_used += count
        self.leases.note(Uses(*(each[:done] for each in (ids.device_id, ids.device_hi, ids.device_lo, ts_us, end_us))))
        tracked = with_columns(packets, flow_id=ids.flow_id, device_id=ids.device_id, clique_id=ids.clique_id)
        if is_log:
            tracked = with_columns(tracked, live_until=live_until)
        order = order_ties(ts_us[:done], ids.flow_id[:done])
        return (tracked.take(order) if len(order) else tracked.slice(0, done)), opened

    def device_name(self, device_id: int) -> str | None:
        return self.identities.name(device_id)

    def learnt_prefixes(self) -> list[str]:
        return self.identities.learnt_prefixes()

    @property
    def flows_without_room(self) -> int:
        """How many flows got no device because there was no room for another."""
        return int(self.identities.known.counters["flows_without_room"][0])

    def live_flows(self, window: int) -> int:
        return int(np.count_nonzero(self._is_live(window)))

    def forget(self, device_ids: Array) -> None:
        """Free these ids for other devices. Their flows end, and so do those that had found no room."""
        self.identities.forget(device_ids)
        self.leases.forget(device_ids)
        self.table["live_until"][np.isin(self.table["device"], [NO_DEVICE, *device_ids])] = -NEVER

    def _is_live(self, window: int) -> Array:
        return np.asarray((self.table["number"] != 0) & (self.table["live_until"] >= window))

    def _make_room(self, packets: int, window: int) -> None:
        if self.rows_used + packets > 0.8 * len(self.table):
            # `take` copies whole rows, where an index would copy field by field.
            live = np.flatnonzero(self._is_live(window))
            if self._most_flows and len(live) > self._most_flows:
                self.evicted += len(live) - self._most_flows
                live = live[np.argsort(self.table["live_until"][live], kind="stable")[-self._most_flows :]]
            kept = self.table.take(live)
            self.table = np.zeros(1 << int(1.6 * (len(kept) + packets) + 512).bit_length(), flows.FLOW)
            flows.rehash(kept, self.table)
            self.rows_used = len(kept)
