"""The stages that turn captures and logs into packets and flows."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.arrays import column, with_columns
from nosgate.clock import DAY_US, WINDOW_US
from nosgate.errors import InputError
from nosgate.readers.files import read_files
from nosgate.readers.names import InputFile
from nosgate.readers.slices import most_slices, sliced
from nosgate.readers.spool import Spool
from nosgate.readers.tally import Tally
from nosgate.stages.stage import Work
from nosgate.store.files import Document, hash_file
from nosgate.store.parquet import read_chunks

LOG_LIMITS = (
    "A flow log has no packet times, sizes or handshakes, so it runs under the `flowlog` contract: it cannot show "
    "gaps, bursts, DNS names or TLS. Each record's totals are spread evenly over its span, so rates, the moment of an "
    "alert and every queue figure are estimates."
)


def build_input(work: Work) -> None:
    capture, tally = _spooled(work, "files")
    work.notes |= {"input": tally.document(), "is_log": tally.is_log}
    work.warnings += tally.warnings + [LOG_LIMITS] * tally.is_log
    parts = [(capture, 0)]
    if work.source["baseline"]:
        baseline, baseline_tally = _spooled(work, "baseline")
        if baseline_tally.is_log != tally.is_log:
            raise InputError("The baseline and the input must both be packets, or both be flow logs.")
        work.notes["baseline"] = baseline_tally.document()
        work.warnings += [f"Baseline: {warning}" for warning in baseline_tally.warnings]
        # Whole days before time 0: it then precedes any input, and keeps its times of day.
        parts.insert(0, (baseline, -(max(baseline.rows_by_day) + 2) * DAY_US))
    if len(parts) == 1 and capture.is_sorted:
        capture.path.rename(work.paths["input"])
    else:
        with work.writer("input") as writer:
            for spool, shift_us in parts:
                for chunk in spool.chunks():
                    writer.write(
                        with_columns(chunk, **{name: pc.add(chunk[name], shift_us) for name in ("ts_us", "end_us")})
                    )
                spool.path.unlink()
    work.notes["analysed"] = {name: sum(getattr(spool, name) for spool, _ in parts) for name in ("packets", "bytes")}


def _spooled(work: Work, part: str) -> tuple[Spool, Tally]:
    """The files of one part of the source, without strays, and with any flow records sliced."""
    tally = Tally()
    for entry in work.source[part]:
        if not Path(entry["path"]).is_file() or hash_file(Path(entry["path"])) != entry["sha256"]:
            raise InputError(f"{entry['path']} is gone or has changed. Give the files to `nosgate analyze` again.")
    names = [InputFile(entry["path"], entry.get("is_from_folder", False)) for entry in work.source[part]]
    spool = Spool(work.folder / f"{part}.parquet", read_files(names, work.settings.input, tally))
    for entry in work.source[part]:
        tally.replace_account(entry.get("account"))
    strays = spool.warn_of_strays(tally, "They are left out.")
    tally.skip("stray time", strays)
    if strays or tally.is_log:
        start_us, end_us = spool.main_span_us()
        inside = (pc.field("ts_us") >= start_us) & (pc.field("ts_us") < end_us)
        chunks: Iterator[pa.Table] = filter(len, (chunk.filter(inside) for chunk in spool.chunks()))
        if tally.is_log:
            chunks = sliced(chunks, most_slices(read_chunks(spool.path, ("ts_us", "end_us", "packet_count"))))
        read, spool = spool, Spool(work.folder / f"{part}-kept.parquet", chunks)
        read.path.unlink()
    return spool, tally
