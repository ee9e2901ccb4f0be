"""What a site must be able to note on a full disk: its troubles, and the messages about them that are still owed.

The file is padded when it is made, and then overwritten in place, which needs no room. Where even that fails, the
notes last as long as the process. A file that is damaged counts as empty, which costs at most a repeated message.
"""

import contextlib
import fcntl
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel, ValidationError

from nosgate.store.site import Site

_RESERVED_BYTES = 32_768  # enough for the messages that a lookout keeps


class Episode(BaseModel):
    """One kind of trouble, from when it was first seen. Times are by the machine's clock."""

    headline: str
    began_us: int
    gone_us: int | None = None  # since when it has not been seen
    is_told: bool = False


class Letter(BaseModel):
    """A message about nosgate itself."""

    letter_id: str
    title: str
    body: str
    taken_by: list[str] = []  # the keys of receivers


class Logged(BaseModel):
    faults: dict[str, str] = {}  # by kind: what the running `watch` says of itself
    episodes: dict[str, Episode] = {}  # by kind
    ended_us: dict[str, int] = {}  # by kind: when the owner was last told that it is over
    letters: list[Letter] = []


class Logbook:
    """Threads may share one."""

    def __init__(self, site: Site) -> None:
        self._path, self._lock = _path_of(site), threading.Lock()
        self._notes, self._is_ahead_of_file = Logged(), False

    @contextlib.contextmanager
    def opened(self) -> Iterator[Logged]:
        """The notes, to read and to change. It raises no error."""
        with self._lock, contextlib.ExitStack() as stack:
            descriptor, stored = None, b""
            with contextlib.suppress(OSError):
                file = stack.enter_context(os.fdopen(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600), "rb"))
                fcntl.flock(file, fcntl.LOCK_EX)
                descriptor, stored = file.fileno(), file.read()
                if not self._is_ahead_of_file:
                    self._notes = _parsed(stored)
            yield self._notes
            wanted = self._notes.model_dump_json().encode().ljust(max(_RESERVED_BYTES, len(stored)))
            self._is_ahead_of_file = wanted != stored and not (descriptor and _overwrite(descriptor, wanted))


def read_notes(site: Site) -> Logged:
    try:
        with _path_of(site).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            return _parsed(file.read())
    except OSError:
        return Logged()


def _path_of(site: Site) -> Path:
    return site.folder / "troubles.json"


def _parsed(stored: bytes) -> Logged:
    try:
        return Logged.model_validate_json(stored)
    except ValidationError:
        return Logged()


def _overwrite(descriptor: int, content: bytes) -> bool:
    try:
        written = os.pwrite(descriptor, content, 0)
        os.fsync(descriptor)
    except OSError:
        return False
    return written == len(content)
