"""Which of the files that a site is given are new to it, and what they hold."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.live.alert_book import Decisions
from nosgate.live.watcher import Watcher
from nosgate.readers.copied_rows import without_copies
from nosgate.readers.files import PASSED_OVER, NoTraffic, read_files
from nosgate.readers.name_logs import NameLogs
from nosgate.readers.paths import InputFile
from nosgate.readers.spool import Spool
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input
from nosgate.store.files import Document, hash_file
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# Zeek moves and packs its logs on the hour, which is also when an hourly job reads them.
_TRIES = 3


class Source(NamedTuple):
    file: InputFile
    row: Document | None  # of the table `files`, as the file was before it was read. None for a pipe.

    @property
    def has_changed(self) -> bool:
        return self.row is not None and not (_status(Path(self.file.name)) or {"": 0}).items() <= self.row.items()

    def described(self) -> Document:
        if self.row is None:
            return {"path": self.file.name, "sha256": None}
        return {"path": os.fsdecode(self.row["path"]), "sha256": self.row["sha256"]}


@dataclass
class Listing:
    new: list[Source] = field(default_factory=list)
    known: int = 0


def sort_out(site: Site, files: list[InputFile]) -> Listing:
    """A file is known by its path, size and time, or else by its hash, so a copy or a renamed one is known too."""
    if not site.exists:
        return _sorted_out(None, files)
    with SiteDatabase(site) as database:
        return _sorted_out(database, files)


def _sorted_out(database: SiteDatabase | None, files: list[InputFile]) -> Listing:
    listing = Listing()
    for file in files:
        path = Path(file.name)
        row = _status(path) if file.name != "-" else None
        if file.is_from_folder and not (row and row["size"]):  # moved away since it was listed, or just begun
            continue
        if row and database and _is_known(database, file, row):
            listing.known += 1
            continue
        try:
            listing.new.append(Source(file, row and row | {"sha256": hash_file(path)}))
        except OSError as error:
            if not (file.is_from_folder and isinstance(error, FileNotFoundError)):
                raise InputError(f"Cannot read {file.name}: {error.strerror}.") from None
    return listing


def _status(path: Path) -> Document | None:
    """None for a pipe, and for a file that is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    row = {"path": os.fsencode(path.resolve()), "size": status.st_size, "mtime_ns": status.st_mtime_ns}
    return row if path.is_file() else None


def _is_known(database: SiteDatabase, file: InputFile, row: Document) -> bool:
    stored = database.row("SELECT * FROM files WHERE path = ? AND size = ? AND mtime_ns = ?", *row.values())
    if stored is None and os.access(file.name, os.R_OK):
        stored = database.row("SELECT * FROM files WHERE sha256 = ?", hash_file(Path(file.name)))
        if stored:
            database.put("files", stored | row)  # so that it is not hashed again
    # Whoever names a file that was too old is told so again.
    return stored is not None and (file.is_from_folder or not stored["is_refused"])


@dataclass
class Reading:
    """The traffic of some files, in time order."""

    sources: list[Source]
    tally: Tally = field(default_factory=Tally)
    name_logs: NameLogs = field(default_factory=NameLogs)
    spool: Spool | None = None  # None if they hold no traffic, and then this says why:
    no_traffic: NoTraffic | None = None
    passed_over: int = 0
    new_names: int = 0  # the rows of its name logs that the watcher which it has fed did not know

    @classmethod
    def of(cls, sources: list[Source], settings: Input, folder: Path) -> "Reading":
        reading = cls(sources)
        tally = reading.tally
        if not sources:
            return reading
        try:
            chunks = read_files([source.file for source in sources], settings, tally, reading.name_logs)
            reading.spool = Spool(folder / "traffic.parquet", without_copies(chunks, tally))
        except NoTraffic as error:
            reading.no_traffic = error
        if reading.spool and not reading.spool.rows_by_day:
            reading.spool, reading.no_traffic = (
                None,
                NoTraffic("Every row is marked `is_copy`, so none is left to judge."),
            )
        if reading.spool:
            tally.skip("stray time", reading.spool.warn_of_strays(tally, "They are left out."))
        # A folder of Zeek's always holds logs of other kinds, which is no cause for a warning every hour.
        others = [warning for warning in tally.warnings if not warning.startswith(PASSED_OVER)]
        reading.passed_over, tally.warnings = len(tally.warnings) - len(others), others
        return reading

    @property
    def used(self) -> list[Source]:
        """Those that gave traffic or names."""
        names = {*self.tally.spans_us, *self.name_logs.files}
        return [source for source in self.sources if source.file.name in names]

    def feed(self, watcher: Watcher) -> Iterator[tuple[pa.Table, int, Decisions]]:
        """Give it all to a watcher. For each chunk: its rows, how many of them were new, and what was decided."""
        watcher.intake.resume()
        self.new_names = watcher.records.add_names(self.name_logs)
        for chunk in self.spool.without_strays() if self.spool else ():
            if self.tally.is_log:
                yield chunk, *watcher.step_log(chunk)
            else:
                yield chunk, watcher.intake.add_sorted(chunk), watcher.step()


def read_new(list_sources: Callable[[], list[Source]], settings: Input, folder: Path) -> Reading:
    """If a file is moved or grows under the reader, the files are listed and read again."""
    tries_left = _TRIES
    while True:
        sources, tries_left = list_sources(), tries_left - 1
        try:
            return Reading.of(sources, settings, folder)
        except InputError:
            if not (tries_left and all(source.row for source in sources) and any(s.has_changed for s in sources)):
                raise
