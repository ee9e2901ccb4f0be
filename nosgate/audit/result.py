"""What an audit finds, of a world, a capture or a site."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from nosgate.model.alerts import Alert
from nosgate.model.record import Schema, plain
from nosgate.store.files import Document, hash_file


class CheckedFile(NamedTuple):
    path: str
    sha256: str | None  # as recorded. None for a pipe that was never a file.
    status: Literal["ok", "changed", "gone"]

    @classmethod
    def of(cls, path: Path | str, sha256: str | None) -> "CheckedFile":
        with contextlib.suppress(OSError):
            if sha256 and Path(path).is_file():
                return cls(str(path), sha256, "ok" if hash_file(Path(path)) == sha256 else "changed")
        return cls(str(path), sha256, "gone")

    def __str__(self) -> str:
        return f"{self.path}, sha256 {(self.sha256 or 'none')[:12]}, {self.status}"


@dataclass(kw_only=True)
class Audit:
    name: str
    schema: Schema
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    source: list[CheckedFile] = field(default_factory=list)  # of a world or a capture
    tables: list[Document] = field(default_factory=list)  # likewise
    imports: list[Document] = field(default_factory=list)  # of a site, with their files and `alert_ids`
    # How the queue metrics come about, and the settings: see `nosgate.audit.queues`.
    explanation: Document = field(default_factory=dict)

    def document(self) -> Document:
        document: Document = plain(self, self.schema)
        explanation = document.pop("explanation")
        return {"ok": not self.problems, **document, **explanation}
