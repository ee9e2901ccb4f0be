"""Open a file or standard input as a stream of bytes, decompressed if its content says so."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import zstandard

from nosgate.basics.errors import InputError
from nosgate.read.paths import cannot_read
from nosgate.read.tally import Tally

HEAD_BYTES = 1 << 16
MAX_LAYERS = 3
# Real traffic compresses 2 to 200 times. The check starts past the size that any file may have.
MAX_EXPANSION, FREE_BYTES = 900, 1 << 27
_STEP_BYTES = 1 << 16  # small, since a decompressor that meets damage drops what the same call had already made


class NotTraffic(InputError):
    """The file is of no kind that nosgate reads. In a folder, such a file is passed over."""


def too_large(name: str) -> InputError:
    return InputError(
        f"{name} expands to over {MAX_EXPANSION} times its size, which no traffic does. "
        "If it is real, decompress it first."
    )


class _Zstd(io.RawIOBase):
    """Unlike the library's own stream reader, this tells a cut-off file from a whole one."""

    def __init__(self, source: Any) -> None:
        self._source, self._frame = source, zstandard.ZstdDecompressor().decompressobj()
        self._ready, self._is_inside_frame = memoryview(b""), False

    def readinto1(self, buffer: memoryview) -> int:
        while not len(self._ready):
            data = b""
            if self._frame.eof:
                data, self._frame = self._frame.unused_data, zstandard.ZstdDecompressor().decompressobj()
                self._is_inside_frame = False
            data = data or self._source.read(4096)
            if not data:
                if self._is_inside_frame:
                    raise EOFError
                return 0
            self._is_inside_frame, self._ready = True, memoryview(self._frame.decompress(data))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": lambda source: gzip.GzipFile(fileobj=source),
    b"\x28\xb5\x2f\xfd": _Zstd,
    b"\x50\x2a\x4d\x18": _Zstd,  # a skippable frame, which pzstd writes first
    b"\xfd7zXZ\0": lzma.LZMAFile,
    b"BZh91AY&SY": bz2.BZ2File,
}


class Stream(io.RawIOBase):
    """Bytes whose beginning can be looked at first. It never seeks. `path` is set if they are a plain file's."""

    def __init__(self, source: Any, name: str, path: Path | None, tally: Tally, packed: "Stream | None" = None) -> None:
        self.name, self.path, self.position = name, path, 0
        self._source, self._tally, self._packed = source, tally, packed
        self._has_ended = False
        self.most_bytes: int | None = None  # what is left to an archive that this is a member of
        head = memoryview(bytearray(HEAD_BYTES))
        self.head = bytes(head[: self._fill(head)])
        self._unread = memoryview(self.head)

    @property
    def is_at_end(self) -> bool:
        return self._has_ended and not self._unread

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = min(len(view), len(self._unread))
        view[:count], self._unread = self._unread[:count], self._unread[count:]
        return count + self._fill(view[count:])

    def _fill(self, view: memoryview) -> int:
        filled = 0
        while filled < len(view) and not self._has_ended:
            try:
                if self._packed is None:
                    count = self._source.readinto(view[filled:])
                else:
                    count = self._source.readinto1(view[filled : filled + _STEP_BYTES])
            except EOFError:
                warning = f"{self.name} ends in the middle of its compressed data. What is whole was used."
                self._tally.warn(warning, [self.name])
                self._tally.cut_files.add(self.name)
                count = 0
            except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile) as error:
                raise InputError(f"Cannot read {self.name}: {error}. It may be damaged: copy it again.") from None
            filled, self._has_ended = filled + count, count == 0
        self.position += filled
        outermost = self._packed
        while outermost is not None and outermost._packed is not None:
            outermost = outermost._packed
        if outermost is not None and self.position > max(FREE_BYTES, MAX_EXPANSION * outermost.position):
            raise too_large(self.name)
        if self.most_bytes is not None and self.position > self.most_bytes:
            raise too_large(self.name)
        return filled


@contextlib.contextmanager
def open_stream(name: str, tally: Tally) -> Iterator[Stream]:
    """`-` is standard input."""
    with contextlib.ExitStack() as stack:
        try:
            file: IO[bytes] = sys.stdin.buffer if name == "-" else stack.enter_context(Path(name).open("rb", 0))
        except OSError as error:
            raise InputError(cannot_read(name, error)) from None
        path = Path(name) if name != "-" and Path(name).is_file() else None
        yield decompressed(Stream(file, "standard input" if name == "-" else name, path, tally), tally)


def decompressed(stream: Stream, tally: Tally) -> Stream:
    for _ in range(MAX_LAYERS + 1):
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if stream.head.startswith(magic)), None)
        if opener is None:
            return stream
        stream = Stream(opener(stream), stream.name, None, tally, stream)
    raise InputError(f"{stream.name} is compressed more than {MAX_LAYERS} times over. Decompress it first.")
