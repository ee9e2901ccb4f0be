"""Write a capture's packet table with a generated attack in it, and the attack's label beside it."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import address_text, inside, is_ipv4
from nosgate.basics.arrays import column
from nosgate.basics.clock import SECOND_US, format_duration
from nosgate.basics.errors import InputError, unknown
from nosgate.engine.identity.tracker import local_networks
from nosgate.paper.households.attacks import ATTACKS, busy_hour, usual_duration_s
from nosgate.paper.households.overlay import attack_packets, busiest_hour, talker_like
from nosgate.read.files import read_files
from nosgate.read.ingest import check_output, spool_for_output, write_table
from nosgate.read.paths import InputFile
from nosgate.read.spool import Spool
from nosgate.read.tally import Tally
from nosgate.settings.model import Settings
from nosgate.settings.values import duration_s, fraction_or_duration
from nosgate.store.files import Document, write_text
from nosgate.tables import TABLES

_PROFILE_COLUMNS = ["ts_us", "src_lo", "dst_lo", "dst_port", "proto", "size", "src_mac", "dst_mac"]


def lay_over(
    files: Sequence[InputFile],
    output: Path,
    settings: Settings,
    *,
    kind: str,
    address: str | None,
    start: str,
    duration: str | None,
    is_quiet: bool,
    seed: int,
) -> Document:
    if kind not in ATTACKS:
        raise unknown("attack", kind, ATTACKS)
    try:
        offset, length_s = (
            fraction_or_duration(start),
            duration_s(duration) if duration else usual_duration_s(kind, is_quiet),
        )
    except ValueError as error:
        raise InputError(f"Bad --start or --duration: {error}.") from None
    check_output(files, output)
    tally = Tally()
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=output.parent) as folder:
        real = Spool(Path(folder, "real.parquet"), read_files(files, settings.input, tally))
        if tally.is_log:
            raise InputError(
                "An attack is laid over packets, and this is a flow log. Give a capture or a packet table."
            )
        sent, first_us, last_us = _sent_by_local(real, settings)
        own = _device(sent, address)
        span_s = (last_us - first_us) / SECOND_US
        start_us = first_us + round((duration_s(offset) if isinstance(offset, str) else offset * span_s) * SECOND_US)
        if start_us >= last_us:
            raise InputError(f"--start lies past the end of the capture, which lasts {format_duration(span_s)}.")
        end_us = min(start_us + round(length_s * SECOND_US), last_us)
        if end_us == last_us:
            tally.warn("The attack is cut short at the capture's end. An earlier --start gives it its full length.")
        device = talker_like(sent.filter(src_lo=own), own, span_s, abs(seed))
        if ATTACKS[kind][0] is busy_hour:
            originals = (pl.DataFrame(chunk).filter(pl.col("is_copy").ne_missing(True)) for chunk in real.chunks())
            device.busiest_hour = busiest_hour(originals, own, start_us)
        attack = attack_packets(device, kind, start_us, (end_us - start_us) / SECOND_US, is_quiet).to_arrow()

        def both() -> Iterator[pa.Table]:
            yield from real.chunks()
            schema = TABLES["input"].arrow_schema
            yield attack.cast(pa.schema([schema.field(name) for name in attack.schema.names]))

        write_table(spool_for_output(Path(folder, "both.parquet"), both()), output)
    labels = output.with_suffix(".labels.csv")
    write_text(
        labels, f"address,start,end\n{address_text(0, own)},{start_us / SECOND_US:.6f},{end_us / SECOND_US:.6f}\n"
    )
    made = {"address": address_text(0, own), "start_us": start_us, "end_us": end_us, "packets": len(attack)}
    return {"output": str(output), "labels": str(labels), **made, "warnings": tally.warnings}


def _sent_by_local(spool: Spool, settings: Settings) -> tuple[pl.DataFrame, int, int]:
    """The IPv4 packets that local devices sent, and when the capture starts and ends."""
    parts, times = [], []
    start_us, end_us = spool.main_span_us()
    for chunk in spool.chunks():
        ts_us, hi, lo = (column(chunk, name) for name in ("ts_us", "src_hi", "src_lo"))
        is_dated = (ts_us >= start_us) & (ts_us < end_us)
        times += [*ts_us[is_dated][:1], *ts_us[is_dated][-1:]]
        is_own = is_dated & ~column(chunk, "is_copy", False)
        is_sent = is_own & is_ipv4(hi, lo) & inside(local_networks(settings.network.local), hi, lo)
        parts.append(pl.DataFrame(chunk.select(_PROFILE_COLUMNS)).filter(is_sent))
    return pl.concat(parts), int(times[0]), int(times[-1])


def _device(sent: pl.DataFrame, address: str | None) -> int:
    senders = {
        address_text(0, lo): lo
        for lo in sent["src_lo"].value_counts().sort("count", "src_lo", descending=True)["src_lo"]
    }
    if not senders:
        raise InputError("No local IPv4 device sends anything in this capture. Name your networks in network.local.")
    if address is not None and address not in senders:
        raise unknown("local IPv4 device", address, senders)
    return int(senders[address or next(iter(senders))])
