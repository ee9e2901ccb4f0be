"""The stage that gives real packets their flows, devices and labels."""

import numpy as np

from nosgate.basics.arrays import column, with_columns
from nosgate.basics.clock import WINDOW_US
from nosgate.readers.labels import Labels
from nosgate.stages.stage import Work
from nosgate.store.shelf import open_shelf
from nosgate.tracking.ledger import FlowLedger
from nosgate.tracking.tracker import MAX_DEVICES, Tracker, link_rates, local_networks


def build_traces(work: Work) -> None:
    network = work.settings.network
    tracker, labels = Tracker(network.local), Labels(work.source["labels"])
    link_bps, assumed = link_rates(network)
    with open_shelf(work.folder) as shelf:
        ledger = FlowLedger(shelf)
        _write_packets(work, tracker, ledger, labels)
        with work.writer("flows") as writer:
            for flows in ledger.chunks(tracker, link_bps):
                writer.write(flows)
                labels.note_flows(flows)
    work.write("incidents", labels.incidents(work.warnings))
    work.notes |= {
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


def _write_packets(work: Work, tracker: Tracker, ledger: FlowLedger, labels: Labels) -> None:
    written = 0
    with work.writer("packets") as writer:
        for chunk in work.chunks("input"):
            packets, opened = tracker.track(chunk)
            ledger.add(packets, opened)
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
    work.notes["packet_rows"] = written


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
