"""The stage that turns packets or flow records into connections, with their peers' names."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import column, with_columns
from nosgate.basics.clock import NEVER, SECOND_US, WINDOW_US
from nosgate.connections.long_logs import progress_of_log
from nosgate.connections.names import NameBook
from nosgate.connections.packets import FLOW_COLUMNS, ConnectionTracker
from nosgate.connections.records import OWNER_COLUMNS, with_owners
from nosgate.connections.seconds import WholeSeconds
from nosgate.connections.sightings import sightings_in
from nosgate.stages.stage import Work
from nosgate.store.shelf import open_shelf

_PACKET_COLUMNS = ("ts_us", "flow_id", "size", "tcp_flags", "dns_query", "device_id", "clique_id")


def build_connections(work: Work) -> None:
    with work.writer("progress") as writer:
        for trace in work.traces:
            chunks = _progress_of_log(work) if work.is_log else _progress_of_packets(work, trace)
            for progress in _named(chunks, _sightings(work, trace)):
                writer.write(progress.to_arrow(), trace=trace)
    with work.writer("connections") as writer:
        for trace in work.traces:
            for chunk in work.query_chunks("select_connections", trace=trace):
                addresses = {
                    f"{end}_ip": format_addresses(column(chunk, f"{end}_hi"), column(chunk, f"{end}_lo")).to_arrow()
                    for end in ("device", "peer")
                }
                writer.write(with_columns(chunk, **addresses), trace=trace)


def _progress_of_log(work: Work) -> Iterator[pl.DataFrame]:
    with open_shelf(work.folder) as shelf:
        yield from progress_of_log(_owned_records(work), work.rows("records"), shelf)


def _owned_records(work: Work) -> Iterator[pl.DataFrame]:
    """Each record opened one flow, so both tables have the same order, though not the same chunks."""
    flows = work.chunks("flows", OWNER_COLUMNS)
    ahead = next(flows)
    for records in work.chunks("records"):
        while len(ahead) < len(records):
            ahead = pa.concat_tables([ahead, next(flows)])
        owned = with_owners(pl.DataFrame(records), ahead.slice(0, len(records)))
        assert len(owned) == len(records)
        yield owned
        ahead = ahead.slice(len(records))


def _progress_of_packets(work: Work, trace: str) -> Iterator[pl.DataFrame]:
    flows = work.read("flows", FLOW_COLUMNS)
    of_flow = {name: column(flows, name) for name in FLOW_COLUMNS}
    tracker = ConnectionTracker(work.is_dense)
    for packets in _in_whole_seconds(work.chunks("packets", _PACKET_COLUMNS, trace=trace)):
        flow_id = column(packets, "flow_id")
        yield tracker.progress(with_columns(packets, **{name: values[flow_id] for name, values in of_flow.items()}))


def _in_whole_seconds(chunks: Iterator[pa.Table]) -> Iterator[pa.Table]:
    seconds = WholeSeconds()
    yield from filter(len, (seconds.release(chunk, chunk["ts_us"][-1].as_py()) for chunk in chunks))
    yield from filter(len, [seconds.release(None, NEVER * WINDOW_US)])


def _sightings(work: Work, trace: str) -> Iterator[pl.DataFrame]:
    """The paper's worlds give names only in the TLS handshakes of their packets."""
    if not work.is_dense:
        yield from map(pl.DataFrame, work.chunks("names"))
        return
    ends = work.read("flows", ("src_hi", "src_lo", "dst_hi", "dst_lo"))
    for packets in work.chunks("packets", ("ts_us", "flow_id", "tls_sni"), trace=trace):
        hellos = packets.filter(pc.field("tls_sni").is_valid())
        yield sightings_in(
            with_columns(hellos, **{name: ends[name].take(hellos["flow_id"]) for name in ends.schema.names})
        )


def _named(chunks: Iterator[pl.DataFrame], sightings: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Give the book each chunk together with the sightings up to its last second."""
    book, ahead = NameBook(), sightings_in(pa.table({"ts_us": pa.array([], pa.int64())}))
    for progress in filter(len, chunks):
        end_us = (progress["start_us"][-1] // SECOND_US + 1) * SECOND_US
        while (ahead.is_empty() or ahead["ts_us"][-1] < end_us) and (more := next(sightings, None)) is not None:
            ahead = pl.concat([ahead, more])
        rows = int(np.searchsorted(ahead["ts_us"].to_numpy(), end_us))
        yield book.named(progress, ahead[:rows])
        ahead = ahead[rows:]
