"""The version of each stored format, and how an older document becomes a current one.

A table has its version in its declaration in `nosgate.tables`, and the state of `watch` in `nosgate.engine.state`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nosgate.basics.errors import InputError

Document = dict[str, Any]


def require_known_version(found: int, newest: int, origin: object) -> None:
    if found > newest:
        raise InputError(
            f"{origin} has format version {found}, and this nosgate reads up to {newest}. "
            "Upgrade nosgate, or use another --data folder."
        )


@dataclass(frozen=True)
class Format:
    """To change a format, add the function that turns its last version into the new one."""

    migrations: tuple[Callable[[Document], Document], ...] = ()

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)

    def migrated(self, document: Document, found: int, origin: object) -> Document:
        require_known_version(found, self.version, origin)
        for migrate in self.migrations[max(found, 1) - 1 :]:
            document = migrate(document)
        return document


def _with_unlimited_buffer(run: Document) -> Document:
    """Version 1 had no `queue.buffer_ms`, and none of its queues had a limit."""
    is_still_the_default = run["stages"].get("world", {}).get("notes", {}).get("is_dense")
    return run | {"settings": run["settings"] | {"queue.buffer_ms": None if is_still_the_default else "inf"}}


DATA_FOLDER = Format()  # format.json
SOURCE = Format()  # a capture's source.json
MANIFEST = Format()
RUN = Format((_with_unlimited_buffer,))  # current.json and previous.json
WORLD_FILE = Format()
EVE_RECORD = Format()
