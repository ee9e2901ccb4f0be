"""Write the packet or flow table that `nosgate ingest` promises."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa

from nosgate.basics.addresses import address_dictionary, mac_dictionary
from nosgate.basics.arrays import column, with_columns
from nosgate.basics.errors import InputError
from nosgate.read.copied_rows import with_copies_marked
from nosgate.read.files import read_files
from nosgate.read.name_logs import NameLogs
from nosgate.read.paths import InputFile
from nosgate.read.spool import Form, Spool
from nosgate.read.tally import Tally
from nosgate.settings.model import Input
from nosgate.store.files import Document, move, replacing
from nosgate.store.parquet import TableWriter
from nosgate.tables.inputs import INGESTED_FLOWS, INGESTED_PACKETS

_TEXTS = ("src_ip", "dst_ip", "src_mac", "dst_mac")


def ingest(files: Sequence[InputFile], output: Path, settings: Input, warns_of_strays: bool = True) -> Document:
    check_output(files, output)
    tally, name_logs = Tally(), NameLogs()
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=output.parent) as folder:
        spool = spool_for_output(Path(folder, "input.parquet"), read_files(files, settings, tally, name_logs))
        if warns_of_strays:
            spool.warn_of_strays(tally, "They are in the table, and `analyze` leaves them out.")
        if name_logs.files:
            tally.warn(
                f"The table has no place for the names in {name_logs.files[0]}. To have them, give `analyze` the logs."
            )
        write_table(spool, output)
    return tally.document() | {"rows": spool.rows_by_day.total()}


def check_output(files: Sequence[InputFile], output: Path) -> None:
    if output.exists() and any(name != "-" and output.samefile(name) for name, _ in files):
        raise InputError(f"{output} is also an input. Name another file with -o.")
    if not output.parent.is_dir() or (output.exists() and not output.is_file()):
        raise InputError(f"Cannot write {output}: name a file in a folder that exists.")


def spool_for_output(path: Path, chunks: Iterable[pa.Table]) -> Spool:
    """Packets are spooled as the finished table, so that they are written only once if they come in order."""
    return Spool(path, chunks, Form(INGESTED_PACKETS, _with_text, _TEXTS))


def write_table(spool: Spool, output: Path) -> None:
    """From `spool_for_output`, whose file must be on the same file system."""
    is_log = spool.table is not INGESTED_PACKETS
    if spool.is_sorted and not is_log:
        move(spool.path, output)
        return
    table = INGESTED_FLOWS if is_log else INGESTED_PACKETS
    with replacing(output) as draft, TableWriter(draft, table, _TEXTS) as writer:
        for chunk in spool.chunks():
            writer.write(_as_flow_records(chunk) if is_log else chunk)


def _as_flow_records(rows: pa.Table) -> pa.Table:
    rows = _with_text(with_copies_marked(rows))
    return with_columns(rows, start_us=rows["ts_us"], packets=rows["packet_count"], bytes=rows["size"])


def _with_text(chunk: pa.Table) -> pa.Table:
    text = {}
    for end in ("src", "dst"):
        text[f"{end}_ip"] = address_dictionary(column(chunk, f"{end}_hi"), column(chunk, f"{end}_lo"))
        text[f"{end}_mac"] = mac_dictionary(column(chunk, f"{end}_mac"))
    return with_columns(chunk, **text)
