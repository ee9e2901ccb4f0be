"""The account of what was read. Every record is used, or counted under a reason."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from nosgate.basics.arrays import Array, column, is_from_log
from nosgate.model.reasons import CUT_ARCHIVE, UNREADABLE_FILE
from nosgate.store.files import Document

_PARTICULARS = re.compile(r"\(.*\)|\d[\d,]*")  # in which warnings of one kind differ from file to file
_MOST_LISTED = 5


class PassedOver(NamedTuple):
    """A file that holds no traffic."""

    name: str
    kind: str  # its name without times and endings, such as `weird`
    cause: str  # a sentence that names it
    is_worrying: bool  # since the user named it, or its name looks like traffic
    is_zeeks_other_log: bool


def first_few(names: Sequence[str]) -> str:
    """As the end of a sentence."""
    return ", ".join(names[:_MOST_LISTED]) + (", …" if len(names) > _MOST_LISTED else ".")


def written_us(chunk: pa.Table) -> Array:
    """When each row was recorded. A log lists a connection when it ends."""
    return column(chunk, "end_us" if is_from_log(chunk) else "ts_us")


@dataclass
class Tally:
    formats: list[str] = field(default_factory=list)
    records: int = 0
    second_directions: int = 0  # records that hold only the reply to the one before, as `ingest` writes them
    cut_files: set[str] = field(default_factory=set)  # packed ones that end too soon, and lack who knows how much
    lost_files: set[str] = field(default_factory=set)  # whole ones, in folders and archives
    packets: int = 0
    bytes: int = 0
    first_us: int | None = None
    last_us: int | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    is_log: bool = False
    # by file: when its first and last row were written
    spans_us: dict[str, tuple[int, int]] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # by `file_number`, with each member of an archive
    passed_over: list[PassedOver] = field(default_factory=list)
    # by kind of warning: the one that was given, and all the files that it holds for
    _warned_of: dict[str, tuple[str, dict[str, None]]] = field(default_factory=dict)

    @property
    def given(self) -> int:
        """The records that an account must explain. A record of both directions counts once."""
        return self.records - self.second_directions + len(self.cut_files) + len(self.lost_files)

    @property
    def left_out(self) -> Counter[str]:
        """Those of them that the readers could not use, by reason."""
        return self.skipped + Counter({CUT_ARCHIVE: len(self.cut_files), UNREADABLE_FILE: len(self.lost_files)})

    def warn(self, warning: str, files: Sequence[str] = ()) -> None:
        """One that holds for `files`, and names the first, is given once for all files. `sum_up` adds the others."""
        if files:
            kind = _PARTICULARS.sub("", warning.replace(files[0], "", 1))
            warning, known = self._warned_of.setdefault(kind, (warning, {}))
            known.update(dict.fromkeys(files))
        if warning not in self.warnings:
            self.warnings.append(warning)

    def sum_up(self) -> None:
        for warning, (_, *others) in self._warned_of.values():
            if others:
                more = f"Likewise in {len(others):,} more file{'s' * (len(others) > 1)}: {first_few(others)}"
                self.warnings[self.warnings.index(warning)] = f"{warning} {more}"
        self._warned_of = {}

    def skip(self, reason: str, count: int) -> None:
        if count:
            self.skipped[reason] += int(count)

    def lose(self, reason: str, count: int) -> None:
        """For records that were never read, and so are not in `records` yet."""
        self.records += int(count)
        self.skip(reason, count)

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """For a file that holds no traffic. Only its warnings stay."""
        records, skipped = self.records, self.skipped.copy()
        yield
        self.records, self.skipped = records, skipped

    def add(self, chunk: pa.Table) -> None:
        is_log = is_from_log(chunk)
        self.packets += int(column(chunk, "packet_count").sum()) if is_log else len(chunk)
        self.bytes += int(column(chunk, "size").sum())
        first, last = int(column(chunk, "ts_us").min()), int(written_us(chunk).max())
        self.first_us = first if self.first_us is None else min(first, self.first_us)
        self.last_us = last if self.last_us is None else max(last, self.last_us)

    def note_span(self, name: str, chunk: pa.Table) -> None:
        times_us = written_us(chunk)
        moments_us = (int(times_us.min()), int(times_us.max()), *self.spans_us.get(name, ()))
        self.spans_us[name] = min(moments_us), max(moments_us)

    def replace_account(self, piped: Document | None) -> None:
        """Piped input was first saved as a table.

        Report the format, counts and warnings of the pipe, and not of that table.
        """
        if piped:
            self.formats = [name for name in self.formats if not name.startswith("parquet")] + [piped["format"]]
            self.records += piped["records"] - piped["rows"]
            self.skipped.update(piped["skipped"])
            self.warnings += piped["warnings"]

    def document(self) -> Document:
        counts = {name: getattr(self, name) for name in ("records", "packets", "bytes", "first_us", "last_us")}
        formats = "+".join(dict.fromkeys(self.formats))
        counts["passed_over"] = len(self.passed_over)
        return {"format": formats, **counts, "skipped": dict(self.skipped), "warnings": list(self.warnings)}
