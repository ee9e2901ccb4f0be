"""Read a zip archive as a folder, without unpacking it to disk."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path

from nosgate.basics.errors import InputError
from nosgate.read.paths import in_natural_order
from nosgate.read.streams import FREE_BYTES, MAX_EXPANSION, NotTraffic, Stream, decompressed, too_large
from nosgate.read.tally import Tally

MAX_MEMBERS = 100_000
_MAGICS = (b"PK\3\4", b"PK\5\6")  # the second is that of an empty archive
_OFFICE_PARTS = {"[Content_Types].xml", "mimetype"}
_IS_ENCRYPTED = 1  # a bit of a member's flags
# The library expands the other methods without any bound on memory.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (zipfile.BadZipFile, NotImplementedError, OSError, ValueError)


def is_zip(stream: Stream) -> bool:
    return stream.head.startswith(_MAGICS)


class Archive:
    """The files in a zip, without hidden ones. All of them together may expand only as far as one file may."""

    def __init__(self, path: Path, name: str) -> None:
        self._name, self._read_bytes = name, 0
        self._read_bytes_of: dict[zipfile.ZipInfo, int] = {}
        try:
            self._file = zipfile.ZipFile(path)
        except _DAMAGE as error:
            raise NotTraffic(f"{name} is a damaged or cut-off zip archive ({error}). Copy it again.") from None
        self._most_bytes = max(FREE_BYTES, MAX_EXPANSION * path.stat().st_size)

    def close(self) -> None:
        self._file.close()

    def members(self) -> list[zipfile.ZipInfo]:
        if _OFFICE_PARTS & set(self._file.namelist()):
            raise NotTraffic(f"{self._name} is a spreadsheet or another office document. Save it as CSV.")
        members = [member for member in self._file.infolist() if _is_visible_file(member.filename)]
        if not members:
            raise NotTraffic(f"The zip archive {self._name} holds no files.")
        if len(members) > MAX_MEMBERS:
            raise InputError(f"{self._name} holds over {MAX_MEMBERS:,} files. Unpack it, and give those that matter.")
        if sum(member.file_size for member in members) > self._most_bytes:
            raise too_large(self._name)
        if any(member.flag_bits & _IS_ENCRYPTED for member in members):
            raise NotTraffic(f"{self._name} is encrypted. Unpack it with its password, and give the folder.")
        if any(member.compress_type not in _METHODS for member in members):
            raise NotTraffic(f"{self._name} is packed by another method than deflate. Unpack it, and give the folder.")
        return sorted(members, key=lambda member: in_natural_order(member.filename))

    @contextlib.contextmanager
    def open(self, member: zipfile.ZipInfo, tally: Tally) -> Iterator[Stream]:
        name = f"{self._name}/{member.filename}"
        try:
            file = self._file.open(member)
        except _DAMAGE as error:
            raise InputError(f"Cannot read {name}: {error}. The archive may be damaged: copy it again.") from None
        with file:
            stream = decompressed(Stream(file, name, None, tally), tally)
            self._read_bytes -= self._read_bytes_of.pop(member, 0)  # a capture is first opened to see when it starts
            stream.most_bytes = self._most_bytes - self._read_bytes
            yield stream
            self._read_bytes += stream.position
            self._read_bytes_of[member] = stream.position


def _is_visible_file(name: str) -> bool:
    parts = name.replace("\\", "/").split("/")
    is_hidden = any(part == "__MACOSX" or (part.startswith(".") and part not in (".", "..")) for part in parts)
    return bool(parts[-1]) and not is_hidden
