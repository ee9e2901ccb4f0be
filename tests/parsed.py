"""Capture files as the parser gives them, with the columns that `ingest` may not show."""

import pyarrow as pa

from nosgate.read.capture import CaptureParser
from nosgate.read.copies import Copies
from nosgate.read.handshakes import Handshakes
from nosgate.read.tally import Tally


def parsed(*files, piece_bytes=1 << 20, tally=None):
    handshakes, copies, chunks = Handshakes(), Copies(len(files) > 1), []
    for content in files:
        parser = CaptureParser("test", tally or Tally(), handshakes, copies)
        for at in range(0, len(content), piece_bytes):
            piece = content[at : at + piece_bytes]
            parser.space()[: len(piece)] = piece
            chunks += parser.parse(len(piece))
    return pa.concat_tables(chunks)
