"""Versioned JSON documents, atomic writes and file hashes."""

import contextlib
import functools
import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nosgate.errors import CheckError, InputError

FORMAT_VERSION = 1
Document = dict[str, Any]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the block succeeds."""
    draft = path.with_name(f".draft-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_document(path: Path, document: Document) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **document}, indent=1) + "\n")


def read_document(path: Path) -> Document | None:
    """None if there is no such file."""
    try:
        document: Document = json.loads(path.read_bytes())
        version = int(document["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise CheckError(f"{path} is damaged. Delete it and run again, which rebuilds what it described.") from None
    require_known_version(version, path)
    return document


def require_known_version(version: int, origin: object) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has format version {version}, and this nosgate reads up to {FORMAT_VERSION}. "
            "Upgrade nosgate, or use another --data folder."
        )


def hash_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def hash_file(path: Path) -> str:
    """Its SHA-256. One process reads an unchanged file only once."""
    status = path.stat()
    return _hash_file(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=1024)
def _hash_file(path: Path, *_identity: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
