"""Versioned JSON documents, atomic writes and file hashes."""

import contextlib
import errno
import functools
import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nosgate.basics.errors import CheckError
from nosgate.store.versions import Document as Document
from nosgate.store.versions import Format

# Some network file systems cannot, and a drop box may be written but not read.
_CANNOT_FLUSH_FOLDER = (errno.EINVAL, errno.ENOTSUP, errno.EACCES)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the block succeeds."""
    draft = path.with_name(f".draft-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield draft
        move(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def move(finished: Path, path: Path) -> None:
    """Rename a file or a folder, so that after a power cut it has its new name and its content."""
    flush(finished)
    finished.replace(path)
    flush(path.parent)


def flush(path: Path) -> None:
    """A file's content, or a folder's list of names."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not (path.is_dir() and error.errno in _CANNOT_FLUSH_FOLDER):
            raise


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_document(path: Path, document: Document, kind: Format) -> None:
    write_text(path, json.dumps(document | {"format_version": kind.version}, indent=1) + "\n")


def read_document(path: Path, kind: Format) -> Document | None:
    """In the newest version of its format. None if there is no such file."""
    try:
        document: Document = json.loads(path.read_bytes())
        return kind.migrated(document, int(document["format_version"]), path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise CheckError(f"{path} is damaged. Delete it and run again, which rebuilds what it described.") from None


def hash_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def hash_file(path: Path) -> str:
    """Its SHA-256. One process reads an unchanged file only once."""
    status = path.stat()
    return _hash_file(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=65_536)
def _hash_file(path: Path, *_identity: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
