"""The stage that reads captures and logs, and puts them in time order."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import with_columns
from nosgate.basics.errors import InputError
from nosgate.basics.names import escaped_names
from nosgate.connections.sightings import sightings_in
from nosgate.readers.copied_rows import with_copies_marked, without_copies
from nosgate.readers.files import read_files
from nosgate.readers.name_logs import NameLogs
from nosgate.readers.paths import InputFile
from nosgate.readers.slices import most_slices, sliced
from nosgate.readers.spool import CHUNK_ROWS, Spool, moved_back
from nosgate.readers.tally import Tally
from nosgate.stages.stage import Work
from nosgate.store.files import hash_file
from nosgate.store.parquet import TableWriter, read_chunks
from nosgate.tables.inputs import INPUT, RECORDS

LOG_LIMITS = (
    "A flow log gives totals, and not single packets. Each record's totals are spread evenly over its time, so rates, the "
    "moment of an alert and every queue figure are estimates. Detectors of single flows get no features for gaps, bursts, "
    "DNS and TLS (the `flowlog` contract)."
)


class _Part(NamedTuple):
    """The baseline, or the files to judge."""

    spool: Spool
    tally: Tally
    name_logs: NameLogs
    has_strays: bool
    shift_us: int  # how far it is moved back in time


def build_input(work: Work) -> None:
    judged = _read(work, "files")
    parts = [_read(work, "baseline"), judged] if work.source["baseline"] else [judged]
    is_log = judged.tally.is_log
    if parts[0].tally.is_log != is_log:
        raise InputError("The baseline and the input must both be packets, or both be flow logs.")
    with work.writer("records") as records:
        if is_log:
            _keep(work, Spool(work.folder / "slices.parquet", _slices(parts, records)))
        elif len(parts) == 1 and not judged.has_strays:
            _keep(work, judged.spool)
        else:
            chunks = (moved_back(chunk, part.shift_us) for part in parts for chunk in part.spool.without_strays())
            _keep(work, Spool(work.folder / "kept.parquet", chunks))
    _write_names(work, [*_logged_names(parts), *([] if is_log else _names_in_packets(work))])
    for part in parts:
        part.spool.path.unlink(missing_ok=True)

    work.notes |= {"input": judged.tally.document(), "is_log": is_log}
    work.warnings += judged.tally.warnings + [LOG_LIMITS] * is_log
    for baseline in parts[:-1]:
        work.notes["baseline"] = baseline.tally.document()
        work.warnings += [f"Baseline: {warning}" for warning in baseline.tally.warnings]


def _read(work: Work, part: str) -> _Part:
    tally, name_logs = Tally(), NameLogs()
    for entry in work.source[part]:
        if not Path(entry["path"]).is_file() or hash_file(Path(entry["path"])) != entry["sha256"]:
            raise InputError(f"{entry['path']} is gone or has changed. Give the files to `nosgate analyze` again.")
    files = [InputFile(entry["path"], entry.get("is_from_folder", False)) for entry in work.source[part]]
    chunks = read_files(files, work.settings.input, tally, name_logs)
    spool = Spool(work.folder / f"{part}.parquet", without_copies(chunks, tally))
    if not spool.rows_by_day:
        raise InputError(f"Every row of {files[0].name} is marked `is_copy`, so nothing is left to judge.")
    for entry in work.source[part]:
        tally.replace_account(entry.get("account"))
    strays = spool.warn_of_strays(tally, "They are left out.")
    tally.skip("stray time", strays)
    return _Part(spool, tally, name_logs, strays > 0, spool.baseline_shift_us() if part == "baseline" else 0)


def _keep(work: Work, spool: Spool) -> None:
    """Make the spool the table `input`."""
    work.notes["analysed"] = {"packets": spool.packets, "bytes": spool.bytes}
    if spool.is_sorted:
        spool.path.rename(work.paths["input"])
        return
    with work.writer("input") as writer:
        for chunk in spool.chunks():
            writer.write(chunk)
    spool.path.unlink()


def _slices(parts: list[_Part], records: TableWriter) -> Iterator[pa.Table]:
    """The slices of a log's rows. On the way, each row gets its id and is written to `records`."""
    next_id = 1

    def numbered(part: _Part) -> Iterator[pa.Table]:
        nonlocal next_id
        for chunk in without_copies(map(with_copies_marked, part.spool.without_strays()), part.tally):
            rows = with_columns(chunk, record_id=next_id + np.arange(len(chunk)))
            next_id += len(rows)
            records.write(_records(rows, part))
            kept = [name for name in INPUT.arrow_schema.names if name in rows.schema.names]
            yield moved_back(rows.select(kept), part.shift_us)

    for part in parts:
        limit = most_slices(read_chunks(part.spool.path, ("ts_us", "end_us", "packet_count")))
        yield from sliced(numbered(part), limit)


def _records(rows: pa.Table, part: _Part) -> pa.Table:
    records = part.name_logs.as_records(rows).select(RECORDS.arrow_schema.names)
    return moved_back(records.to_arrow(), part.shift_us)


def _logged_names(parts: list[_Part]) -> Iterator[pl.DataFrame]:
    for part in parts:
        end_us = part.spool.main_span_us()[1]
        yield part.name_logs.sightings().filter(pl.col("ts_us") < end_us).with_columns(pl.col("ts_us") - part.shift_us)


def _names_in_packets(work: Work) -> Iterator[pl.DataFrame]:
    return map(sightings_in, read_chunks(work.paths["input"]))


def _write_names(work: Work, found: list[pl.DataFrame]) -> None:
    with work.writer("names") as writer:
        for names in pl.concat(found).sort("ts_us", maintain_order=True).iter_slices(CHUNK_ROWS):
            writer.write(names.with_columns(escaped_names(names["name"])).to_arrow())
