"""The stages that turn captures and logs into packets and flows."""

from pathlib import Path

from nosgate.basics.errors import InputError
from nosgate.readers.files import read_files
from nosgate.readers.paths import InputFile
from nosgate.readers.slices import most_slices, sliced
from nosgate.readers.spool import Spool
from nosgate.readers.tally import Tally
from nosgate.stages.stage import Work
from nosgate.store.files import hash_file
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
    spools = [capture]
    if work.source["baseline"]:
        baseline, baseline_tally = _spooled(work, "baseline")
        if baseline_tally.is_log != tally.is_log:
            raise InputError("The baseline and the input must both be packets, or both be flow logs.")
        work.notes["baseline"] = baseline_tally.document()
        work.warnings += [f"Baseline: {warning}" for warning in baseline_tally.warnings]
        spools.insert(0, baseline)
    if len(spools) == 1 and capture.is_sorted:
        capture.path.rename(work.paths["input"])
    else:
        with work.writer("input") as writer:
            for spool in spools:
                for chunk in spool.chunks() if spool is capture else spool.as_baseline():
                    writer.write(chunk)
                spool.path.unlink()
    work.notes["analysed"] = {name: sum(getattr(spool, name) for spool in spools) for name in ("packets", "bytes")}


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
        chunks = spool.without_strays()
        if tally.is_log:
            chunks = sliced(chunks, most_slices(read_chunks(spool.path, ("ts_us", "end_us", "packet_count"))))
        read, spool = spool, Spool(work.folder / f"{part}-kept.parquet", chunks)
        read.path.unlink()
    return spool, tally
