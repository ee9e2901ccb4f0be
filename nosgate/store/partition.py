"""Where one world × seed, or one capture, lies in the data folder."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from filelock import FileLock, Timeout

from nosgate.basics.errors import InputError
from nosgate.store.files import Document, read_document, write_document
from nosgate.store.privacy import FORMAT_FILE, make_private
from nosgate.store.versions import DATA_FOLDER, RUN

if TYPE_CHECKING:  # the tables load Arrow, which `status` does without
    from nosgate.tables.schema import Kind

MAX_SEED = 2**32 - 1
# Dagster gives these a meaning in a partition's key.
RESERVED_CHARACTERS = "/\\|,[]"
log = logging.getLogger("nosgate")


def data_folder(given: str | os.PathLike[str] | None, create: bool = False) -> Path:
    """The folder to use, made private, and refused if a newer nosgate wrote it."""
    data = Path(given or os.environ.get("NOSGATE_DATA") or "data").resolve()
    try:
        is_in_use = read_document(data / FORMAT_FILE, DATA_FOLDER) is not None
    except PermissionError:
        raise InputError(
            f"This user may not read {data}, and a data folder is private. "
            "Run the command as its owner or with sudo, or name another folder with --data."
        ) from None
    if create and not is_in_use:
        try:
            write_document(data / FORMAT_FILE, {}, DATA_FOLDER)
        except OSError as error:
            raise InputError(f"Cannot write to {data}: {error.strerror}. Name another folder with --data.") from None
    if create or is_in_use:
        make_private(data, will_write=create)
    return data


def check_name(name: str, what: str) -> str:
    is_plain = name.isprintable() and name == name.strip() and not set(name) & set(RESERVED_CHARACTERS)
    if not (is_plain and name.strip(".") and "..." not in name and len(quote(name)) <= 200):
        raise InputError(
            f"{name!r} cannot name a {what}. Use a short printable name without any of {RESERVED_CHARACTERS}"
        )
    return name


def folder_name(name: str) -> str:
    # The first character is always escaped in the one name that DuckDB would read as a null.
    return f"%{ord(name[0]):02X}{name[1:]}" if name.lower() == "null" else quote(name, safe="")


@dataclass(frozen=True)
class Partition:
    data: Path
    kind: "Kind"
    name: str
    seed: int = 0

    def __post_init__(self) -> None:
        check_name(self.name, "world" if self.kind == "worlds" else "capture")
        if not 0 <= self.seed <= MAX_SEED:
            raise InputError(f"A seed is a whole number from 0 to {MAX_SEED}, not {self.seed}.")

    def __str__(self) -> str:
        return f"{self.name} seed {self.seed}" if self.kind == "worlds" else self.name

    @property
    def folder(self) -> Path:
        if self.kind == "worlds":
            return self.data / "worlds" / f"world={folder_name(self.name)}" / f"seed={self.seed}"
        return self.data / "corpus" / f"capture={folder_name(self.name)}"

    @property
    def report_folder(self) -> Path:
        return self.data / "reports" / "captures" / folder_name(self.name)

    @property
    def lock_path(self) -> Path:
        return self.data / "locks" / f"{self.kind}-{folder_name(self.name)}-{self.seed}"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """One run at a time. The lock can be nested, and ends with its process."""
        lock = FileLock(self.lock_path, is_singleton=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("%s: waiting for another run to finish", self)
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def twins_of(self, stage_folder: str) -> list[Path]:
        """The folders in which other worlds have the same stage under the same key."""
        found = self.data.glob(f"worlds/*/{self.folder.name}/{stage_folder}") if self.kind == "worlds" else ()
        return sorted(path for path in found if path.parent != self.folder)

    def published(self) -> Document | None:
        """The run that SQL shows: its settings, its source and the manifests of its stages."""
        return read_document(self.folder / "current.json", RUN)

    def published_tables(self) -> dict[str, Path]:
        return self.tables_of(self.published() or {})

    def tables_of(self, run: Document) -> dict[str, Path]:
        return {
            table: self.folder / manifest["folder"] / f"{table}.parquet"
            for manifest in run.get("stages", {}).values()
            for table in manifest["outputs"]
            if table not in run.get("pruned", ())
        }


def has_results(run: Document) -> bool:
    """Whether a run got as far as its metrics, or a capture's as far as its verdict."""
    return not {"metrics", "engine"}.isdisjoint(run["stages"])


def stored_partitions(data: Path) -> list[Partition]:
    def value(folder: Path) -> str:
        return unquote(folder.name.partition("=")[2])

    worlds = [path.parent for path in data.glob("worlds/world=*/seed=*/current.json")]
    captures = [path.parent for path in data.glob("corpus/capture=*/current.json")]
    found = [Partition(data, "worlds", value(folder.parent), int(value(folder))) for folder in worlds]
    found += [Partition(data, "corpus", value(folder)) for folder in captures]
    return sorted(found, key=lambda partition: (partition.kind != "worlds", partition.name, partition.seed))
