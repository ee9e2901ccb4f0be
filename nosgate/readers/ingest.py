"""Write the packet or flow table that `nosgate ingest` promises."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from nosgate.basics.addresses import format_addresses, format_macs
from nosgate.basics.arrays import column, with_columns
from nosgate.basics.errors import InputError
from nosgate.readers.copied_rows import with_copies_marked
from nosgate.readers.files import read_files
from nosgate.readers.name_logs import NameLogs
from nosgate.readers.paths import InputFile
from nosgate.readers.spool import Spool
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input
from nosgate.store.files import Document, replacing
from nosgate.store.parquet import TableWriter
from nosgate.tables.inputs import INGESTED_FLOWS, INGESTED_PACKETS


def ingest(files: Sequence[InputFile], output: Path, settings: Input, warns_of_strays: bool = True) -> Document:
    check_output(files, output)
    tally, name_logs = Tally(), NameLogs()
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=output.parent) as folder:
        spool = Spool(Path(folder, "input.parquet"), read_files(files, settings, tally, name_logs))
        if warns_of_strays:
            spool.warn_of_strays(tally, "They are in the table, and `analyze` leaves them out.")
        if name_logs.files:
            tally.warn(
                f"The table has no place for the names in {name_logs.files[0]}. To have them, give `analyze` the logs."
            )
        write_table(spool, output, tally.is_log)
    return tally.document() | {"rows": spool.rows_by_day.total()}


def check_output(files: Sequence[InputFile], output: Path) -> None:
    if output.exists() and any(name != "-" and output.samefile(name) for name, _ in files):
        raise InputError(f"{output} is also an input. Name another file with -o.")
    if not output.parent.is_dir() or (output.exists() and not output.is_file()):
        raise InputError(f"Cannot write {output}: name a file in a folder that exists.")


def write_table(spool: Spool, output: Path, is_log: bool) -> None:
    with replacing(output) as draft, TableWriter(draft, INGESTED_FLOWS if is_log else INGESTED_PACKETS) as writer:
        for chunk in spool.chunks():
            writer.write(_with_text(with_copies_marked(chunk) if is_log else chunk))


def _with_text(chunk: pa.Table) -> pa.Table:
    text = {}
    for end in ("src", "dst"):
        text[f"{end}_ip"] = format_addresses(column(chunk, f"{end}_hi"), column(chunk, f"{end}_lo")).to_arrow()
        text[f"{end}_mac"] = format_macs(column(chunk, f"{end}_mac")).to_arrow()
    return with_columns(chunk, **text, start_us=chunk["ts_us"], packets=chunk["packet_count"], bytes=chunk["size"])
