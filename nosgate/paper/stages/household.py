"""The first stages of a household world. Its flows come and go, so they are tracked as a capture's are."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import column, with_columns
from nosgate.basics.clock import WINDOW_S
from nosgate.engine.connections.sightings import sightings_in
from nosgate.engine.identity.tracker import Tracker
from nosgate.paper.households.generate import device_names, generate
from nosgate.paper.households.spec import Household
from nosgate.paper.stages.flow_ledger import FlowLedger
from nosgate.read.spool import CHUNK_ROWS, whole_windows
from nosgate.stages.stage import Work

_LAN_BPS = 1e9


def _tracked(packets: pa.Table, tracker: Tracker) -> Iterator[tuple[pa.Table, pa.Table]]:
    chunks = (packets.slice(first, CHUNK_ROWS) for first in range(0, len(packets), CHUNK_ROWS))
    return map(tracker.track, whole_windows(chunks))


def build_site(work: Work, household: Household) -> None:
    tracker, is_attack, names = Tracker(()), [], device_names(household)
    link_bps = [household.up_bps, household.down_bps, _LAN_BPS]
    with tempfile.TemporaryFile(dir=work.folder) as spill_file:
        ledger = FlowLedger(spill_file)
        for packets, opened in _tracked(generate(household, work.partition.seed)[0].to_arrow(), tracker):
            ledger.add(packets, opened)
            is_attack.append(column(packets, "flow_id")[column(packets, "malicious")])
        flows = pa.concat_tables(ledger.chunks(tracker, np.array(link_bps)))
    device = pa.array(list(names.values())).take(pc.index_in(flows["device"], pa.array(list(names))))
    is_attack_only = np.isin(column(flows, "flow_id"), np.concatenate(is_attack))
    work.write("flows", with_columns(flows, device=device, is_attack_only=is_attack_only))
    work.write("contention", [])
    work.notes |= {"first_window": 0, "end_window": round(household.hours * 3600 / WINDOW_S), "link_bps": link_bps}


def build_traces(work: Work, household: Household) -> None:
    generated, incidents = generate(household, work.partition.seed)
    trace = generated.to_arrow()
    work.write("incidents", incidents)
    work.write("names", sightings_in(trace).to_arrow())
    written = dict.fromkeys(work.traces, 0)
    with work.writer("packets") as writer:
        for attacked, _ in _tracked(trace, Tracker(())):
            for name, packets in (("benign", attacked.filter(~pc.field("malicious"))), ("attack", attacked)):
                writer.write(with_columns(packets, packet_id=written[name] + np.arange(len(packets))), trace=name)
                written[name] += len(packets)
    work.notes["packet_rows"] = written["attack"]
