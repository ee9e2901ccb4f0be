"""Put rows aside on disk, so that a step which needs them again later does not hold them in memory."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import polars as pl


class Shelved(NamedTuple):
    """Rows on a shelf. They can be read for as long as the shelf is open."""

    file: IO[bytes]
    offset: int
    length: int

    def read(self) -> pl.DataFrame:
        self.file.seek(self.offset)
        return pl.read_ipc_stream(self.file.read(self.length))


class Shelf:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def put(self, rows: pl.DataFrame) -> Shelved:
        offset = self._file.seek(0, os.SEEK_END)
        packed = rows.rechunk().write_ipc_stream(None, compression="lz4")
        return Shelved(self._file, offset, self._file.write(packed.getbuffer()))


@contextmanager
def open_shelf(folder: Path) -> Iterator[Shelf]:
    """Its file has no name, so not even a killed run leaves it behind."""
    with tempfile.TemporaryFile(dir=folder) as file:
        yield Shelf(file)
