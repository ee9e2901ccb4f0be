"""The stage that gives real packets their flows, devices and labels."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import Array, column, is_from_log, with_columns
from nosgate.basics.clock import LIVE_WINDOWS, WINDOW_US
from nosgate.readers.labels import Labels
from nosgate.stages.stage import Work
from nosgate.tracking.tracker import CLIQUES, MAX_DEVICES, Tracker, link_rates, local_networks
from nosgate.udfs.jit import grown
from nosgate.udfs.owners import NO_DEVICE


class FlowLedger:
    """Every flow that a tracker opened, with its totals."""

    def __init__(self) -> None:
        self._opened: list[pa.Table] = []
        self._totals = {name: np.zeros(0, np.int64) for name in ("packets", "bytes", "last_us", "live_end")}

    def add(self, packets: pa.Table, opened: pa.Table, flows: int) -> None:
        self._opened.append(opened)
        flow_id, ts_us = column(packets, "flow_id"), column(packets, "ts_us")
        live_until = column(packets, "live_until") if is_from_log(packets) else ts_us // WINDOW_US + LIVE_WINDOWS
        totals = self._totals = {name: grown(values, flows) for name, values in self._totals.items()}
        np.add.at(totals["packets"], flow_id, column(packets, "packet_count", 1))
        np.add.at(totals["bytes"], flow_id, column(packets, "size"))
        totals["last_us"][flow_id], totals["live_end"][flow_id] = ts_us, live_until + 1

    def table(self, tracker: Tracker, link_bps: Array) -> pa.Table:
        flows = pa.concat_tables(self._opened)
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
            **{name: values[: len(flows)] for name, values in self._totals.items()},
            device=names.take(device_id),
            clique=pa.array(CLIQUES).take(clique_id),
            link_bps=link_bps[clique_id],
        )


def build_traces(work: Work) -> None:
    network = work.settings.network
    tracker, ledger = Tracker(network.local), FlowLedger()
    labels = Labels(work.source["labels"])
    written = 0
    with work.writer("packets") as writer:
        for chunk in work.chunks("input"):
            packets, opened = tracker.track(chunk)
            ledger.add(packets, opened, tracker.next_flow)
            ts_us = column(packets, "ts_us")
            if ts_us[0] < 0:
                work.notes.setdefault("baseline_first_window", int(ts_us[0]) // WINDOW_US)
                packet_id = np.zeros(len(packets), np.int64)  # a baseline is never replayed or shown
            else:
                work.notes.setdefault("first_window", int(ts_us[0]) // WINDOW_US)
                packet_id = written + np.arange(len(packets))
                written += len(packets)
            work.notes["end_window"] = int(ts_us[-1]) // WINDOW_US + 1
            writer.write(with_columns(packets, packet_id=packet_id, malicious=labels.mark(packets)), trace="capture")
    link_bps, assumed = link_rates(network)
    flows = ledger.table(tracker, link_bps)
    work.write("flows", flows)
    work.write("names", [])  # STAND-IN
    work.write("incidents", labels.incidents(flows, work.warnings))
    work.notes |= {
        "packet_rows": written,
        "link_bps": link_bps.tolist(),
        "assumed_links": assumed,
        "local_networks": [*local_networks(network.local), *tracker.learnt_prefixes()],
    }
    if tracker.flows_without_room:
        work.warnings.append(
            f"More than {MAX_DEVICES:,} local devices appear, so {tracker.flows_without_room:,} flows of later ones "
            "were not judged. If addresses are forged or not all yours, narrow network.local."
        )
    work.warnings += _address_warnings(work)


def _address_warnings(work: Work) -> list[str]:
    view = work.query("select_address_view").to_pylist()[0]
    networks = ", ".join(work.notes["local_networks"])
    if not view["devices"]:
        return [
            f"No address matches the local networks ({networks}), so no device was judged. Name your own with "
            f"--set network.local=ADDRESS_OR_CIDR. The most active address is {view['busiest']}, in "
            f"{view['busiest_share']:.0%} of the flows; if that is your router's public side, the capture is from "
            "behind NAT, where all devices look like one."
        ]
    if view["unowned_share"] > 0.5:
        return [
            f"{view['unowned_share']:.0%} of the flows have no end in the local networks ({networks}) and were not "
            f"judged. If {view['busiest']} is yours, add it to network.local."
        ]
    if view["looks_like_nat"]:
        return [
            f"Nearly all traffic is that of {view['busiest']}, with many peers and nothing else on its LAN. If this "
            "was captured behind NAT (the router's WAN side), all devices look like one: capture on the LAN side."
        ]
    return []
