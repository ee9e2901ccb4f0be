"""Tell each file's format by its content, and read several files as one input."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from nosgate.basics.arrays import is_from_log
from nosgate.basics.errors import InputError
from nosgate.readers.capture import CaptureParser, capture_format
from nosgate.readers.copies import Copies
from nosgate.readers.handshakes import Handshakes
from nosgate.readers.paths import InputFile
from nosgate.readers.streams import HEAD_BYTES, Stream, open_stream
from nosgate.readers.tabular import NotTraffic, read_tabular
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input


def read_files(files: Sequence[InputFile], settings: Input, tally: Tally) -> Iterator[pa.Table]:
    """Chunks in the order of each file, which need not be that of time."""
    handshakes, names = Handshakes(), [file.name for file in files]
    copies = Copies(has_several_files=len(files) > 1)
    for file in sorted(files, key=_first_packet_us) if len(files) > 1 else files:
        with open_stream(file.name, tally) as stream:
            if not stream.head and len(files) > 1:  # as the newest of rotated captures may be
                tally.warn(f"{stream.name} is empty.")
                continue
            try:
                for chunk in _read_stream(stream, settings, tally, handshakes, copies):
                    is_log = is_from_log(chunk)
                    if tally.first_us is not None and is_log != tally.is_log:
                        raise InputError(
                            f"{stream.name} would mix packets and flow records in one input. Give each kind alone."
                        )
                    tally.is_log = is_log
                    tally.add(chunk)
                    yield chunk
            except NotTraffic as error:
                if not file.is_from_folder:
                    raise
                tally.warn(f"Passed over: {str(error).partition('. ')[0].removesuffix('.')}.")
    if tally.first_us is None:
        skipped = "".join(f"; {count:,} skipped: {reason}" for reason, count in tally.skipped.items())
        raise InputError(
            f"No IP traffic in {', '.join(names[:3])}{', …' if len(names) > 3 else ''} ({tally.records:,} records{skipped}). "
            + " ".join(tally.warnings or ["Check the interface and the filter of the capture."])
        )


def _first_packet_us(file: InputFile) -> int:
    """Rotated captures are read in time order, whatever their names, so that a handshake may span two."""
    if file.name != "-" and Path(file.name).is_file():
        with open_stream(file.name, Tally()) as stream:
            if capture_format(stream.head):
                parser = CaptureParser(stream.name, Tally(), Handshakes())
                for chunk in parser.parse(stream.readinto(parser.space()[:HEAD_BYTES])):
                    return int(chunk["ts_us"][0].as_py())
    return 0


def _read_stream(
    stream: Stream, settings: Input, tally: Tally, handshakes: Handshakes, copies: Copies
) -> Iterator[pa.Table]:
    if not stream.head:
        raise InputError(f"{stream.name} is empty.")
    kind = capture_format(stream.head)
    if kind is None:
        yield from read_tabular(stream, settings, tally)
        return
    tally.formats.append(kind)
    parser = CaptureParser(stream.name, tally, handshakes, copies)
    while not parser.is_damaged and (count := stream.readinto(parser.space())):
        yield from parser.parse(count)
    parser.finish()
