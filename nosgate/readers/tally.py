"""The account of what was read. Every record is used, or counted under a reason."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from nosgate.basics.arrays import Array, column, is_from_log
from nosgate.basics.reasons import CUT_ARCHIVE
from nosgate.store.files import Document


def _span_us(chunk: pa.Table) -> tuple[int, int]:
    return int(column(chunk, "ts_us").min()), int(written_us(chunk).max())


def written_us(chunk: pa.Table) -> Array:
    """When each row was recorded. A log lists a connection when it ends."""
    return column(chunk, "end_us" if is_from_log(chunk) else "ts_us")


@dataclass
class Tally:
    formats: list[str] = field(default_factory=list)
    records: int = 0
    second_directions: int = 0  # records that hold only the reply to the one before, as `ingest` writes them
    cut_archives: int = 0  # packed files that end too soon. How many records they lack cannot be known.
    packets: int = 0
    bytes: int = 0
    first_us: int | None = None
    last_us: int | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    is_log: bool = False
    spans_us: dict[str, tuple[int, int]] = field(
        default_factory=dict
    )  # by file: when its first and last row were written

    @property
    def given(self) -> int:
        """The records that an account must explain. A record of both directions counts once."""
        return self.records - self.second_directions + self.cut_archives

    @property
    def left_out(self) -> Counter[str]:
        """Those of them that the readers could not use, by reason."""
        return self.skipped + Counter({CUT_ARCHIVE: self.cut_archives})

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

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
        first, last = _span_us(chunk)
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
        return {"format": formats, **counts, "skipped": dict(self.skipped), "warnings": list(self.warnings)}
