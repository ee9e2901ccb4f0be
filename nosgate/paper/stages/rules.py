"""The stage that runs the engine's parts over a world, whose packets come with their flows and devices."""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import Array, column, with_columns
from nosgate.basics.clock import NEVER, WINDOW_US
from nosgate.basics.errors import InputError
from nosgate.engine.connections.names import NameBook
from nosgate.engine.connections.packets import FLOW_COLUMNS, ConnectionTracker, with_addresses_as_text
from nosgate.engine.connections.seconds import WholeSeconds, end_of_second_us
from nosgate.engine.connections.sightings import sightings_in
from nosgate.engine.decisions import Spell
from nosgate.engine.identity.tracker import CLIQUES
from nosgate.engine.judging.choice import device_judges
from nosgate.engine.judging.driver import Driver
from nosgate.engine.judging.interface import Traffic
from nosgate.paper.stages.allowed import allowance_of
from nosgate.read.spool import CHUNK_ROWS
from nosgate.settings.values import parse_profile, parse_relearn
from nosgate.stages.stage import Work
from nosgate.store import database
from nosgate.store.parquet import TableWriter
from nosgate.tables.connections import KEPT_PROGRESS

_PACKET_COLUMNS = ("ts_us", "flow_id", "size", "tcp_flags", "dns_query", "device_id", "clique_id")


def build_rules(work: Work) -> None:
    owners = pl.DataFrame(work.read("flows", ("device_id", "device"))).drop_nulls().unique()
    names, scratch = dict(owners.iter_rows()), work.folder / "progress.parquet"
    with work.writer("findings") as findings, work.writer("connections") as connections:
        for trace in work.traces:
            with TableWriter(scratch, KEPT_PROGRESS) as writer:
                write_findings(findings, _spells(work, _kept(_progress(work, trace), names, writer), names), trace)
            with database.connect(work.folder) as connection:
                database.add_stored(connection, {"progress": scratch})
                summed = connection.sql(database.query_text("view_connections")).order("start_us, connection_id")
                for batch in summed.to_arrow_reader(CHUNK_ROWS):
                    connections.write(pa.Table.from_batches([batch]), trace=trace)
    scratch.unlink()


def write_findings(writer: TableWriter, spells: Iterable[Spell], trace: str) -> None:
    """Those of one device that touch become one row."""
    schema = {"detector": pl.String, "device": pl.String, "start_us": pl.Int64, "end_us": pl.Int64}
    rows = pl.DataFrame(list(spells), schema, orient="row").sort("detector", "device", "start_us")
    is_first = (pl.col("start_us") > pl.col("end_us").cum_max().shift().over("detector", "device")).fill_null(True)
    merged = rows.group_by("detector", "device", row=is_first.cum_sum(), maintain_order=True).agg(
        pl.min("start_us"), pl.max("end_us")
    )
    for own in merged.partition_by("detector"):
        writer.write(own.to_arrow(), trace=trace, detector=own["detector"][0])


def _kept(chunks: Iterator[pl.DataFrame], names: dict[int, str], writer: TableWriter) -> Iterator[pl.DataFrame]:
    for progress in chunks:
        device = pl.col("device_id").replace_strict(names, return_dtype=pl.String)
        writer.write(with_addresses_as_text(progress).with_columns(device=device, is_spared=False).to_arrow())
        yield progress


def _spells(work: Work, chunks: Iterator[pl.DataFrame], names: dict[int, str]) -> list[Spell]:
    # The paper's worlds have no uplink that all devices share.
    up_bps = math.inf if work.is_dense else work.known["link_bps"][CLIQUES.index("up")]
    driver = Driver(device_judges(work.settings, allowance_of(work), up_bps), work.settings)
    driver.start(work.timeline.first_window, work.timeline.burn_in_end)
    owners = _devices_by_address(work)
    driver.give_profiles({owners[key]: profile for key, profile in map(parse_profile, work.settings.alerts.profiles)})
    owner_of, end_us = functools.partial(_owner_of, owners), work.timeline.end_window * WINDOW_US
    findings = [
        each for progress in chunks for each in driver.step(Traffic(end_of_second_us(progress), progress), owner_of)
    ]
    findings += driver.finish(Traffic(end_us), end_us - 1)
    return [
        Spell(each.detector, names[each.device_id], each.start_us, each.end_us)
        for each in findings
        if each.end_us > each.start_us
    ]


def _devices_by_address(work: Work) -> dict[str, int]:
    """In a world, an address never changes hands."""
    owners = dict(pl.DataFrame(work.read("flows", ("device_ip", "device_id"))).unique().iter_rows())
    alerts = work.settings.alerts
    named = {
        "relearn": list(dict(map(parse_relearn, alerts.relearn))),
        "profiles": list(dict(map(parse_profile, alerts.profiles))),
    }
    for key, addresses in named.items():
        for address in addresses:
            if address not in owners:
                raise InputError(f"alerts.{key} names {address}, which is no local device here.")
    return owners


def _owner_of(owners: dict[str, int], address: str) -> Array:
    return np.array([owners[address]])


def _progress(work: Work, trace: str) -> Iterator[pl.DataFrame]:
    flows = work.read("flows", FLOW_COLUMNS)
    of_flow = {name: column(flows, name) for name in FLOW_COLUMNS}
    tracker, book, sightings = ConnectionTracker(work.is_dense), NameBook(), _sightings(work, trace)
    for packets in _in_whole_seconds(work.chunks("packets", _PACKET_COLUMNS, trace=trace)):
        flow_id = column(packets, "flow_id")
        progress = tracker.progress(
            with_columns(packets, **{name: values[flow_id] for name, values in of_flow.items()})
        )
        if len(progress):
            rows = int(np.searchsorted(sightings["ts_us"].to_numpy(), end_of_second_us(progress)))
            yield book.named(progress, sightings[:rows])
            sightings = sightings[rows:]


def _in_whole_seconds(chunks: Iterator[pa.Table]) -> Iterator[pa.Table]:
    seconds = WholeSeconds()
    yield from filter(len, (seconds.release(chunk, chunk["ts_us"][-1].as_py()) for chunk in chunks))
    yield from filter(len, [seconds.release(None, NEVER * WINDOW_US)])


def _sightings(work: Work, trace: str) -> pl.DataFrame:
    """The paper's worlds give names only in the TLS handshakes of their packets."""
    if not work.is_dense:
        return pl.DataFrame(work.read("names"))
    ends = work.read("flows", ("src_hi", "src_lo", "dst_hi", "dst_lo"))
    chunks = work.chunks("packets", ("ts_us", "flow_id", "tls_sni"), trace=trace)
    hellos = pa.concat_tables(packets.filter(pc.field("tls_sni").is_valid()) for packets in chunks)
    return sightings_in(
        with_columns(hellos, **{name: ends[name].take(hellos["flow_id"]) for name in ends.schema.names})
    )
