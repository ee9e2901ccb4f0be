"""Keep what nosgate stores in a data folder from other users, and leave alone whatever else lies there."""

import atexit
import contextlib
import functools
import logging
import os
import stat
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from nosgate.basics.errors import InputError
from nosgate.store import modes

FORMAT_FILE = "format.json"
# What nosgate keeps in each of its folders. The names are common, so one that holds anything else is the user's too.
_CONTENTS = {
    "corpus": ("capture=*",),
    "dagster": ("dagster.yaml", "history", "logs", "schedules", "storage", ".logs_queue", ".nux", ".telemetry"),
    "locks": ("corpus-*", "dagster", "site-*", "stages", "worlds-*"),
    "reports": ("captures", "reproduce", "reproduce-own", "reproduce-quick", "reproduce-own-quick", "sweeps"),
    "sites": ("site=*", ".queue"),
    "world-files": ("*.toml",),
    "worlds": ("world=*",),
}
# They are made before their first use, so that nothing in them is ever open. Users make `world-files` themselves.
_INNER_FOLDERS = ("dagster/history", "dagster/schedules", "reports/captures", "sites/.queue")
_MADE_AHEAD = (*sorted(_CONTENTS.keys() - {"world-files"}), *_INNER_FOLDERS)
_NOBODYS = (".draft-*", ".DS_Store", ".gitkeep", "lost+found")
_INBOX = "inbox"  # its files are the user's, and keep their modes
log = logging.getLogger("nosgate")


def make_private(data: Path, will_write: bool) -> None:
    """On a folder that is private already, this looks only at the names near the top."""
    for name in _MADE_AHEAD if will_write else ():
        with contextlib.suppress(OSError):  # whoever needs it will say so
            (data / name).mkdir(mode=stat.S_IRWXU)
    if will_write:
        _refuse_strangers_folders(data)
    with contextlib.suppress(OSError):
        if not modes.is_closed(data) and _is_only_nosgates(data):
            modes.close(data)
            modes.close(data / _INBOX)
    for path in _own_entries(data):
        with contextlib.suppress(OSError):
            modes.seal(path)
            if not (modes.is_closed(data) or modes.is_closed(path)):
                _warn_of_open(data)
    _hand_over_at_exit(data)


def make_private_folder(folder: Path) -> None:
    """For one whose parent is open if the user keeps other files in it."""
    folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
    modes.hand_over(folder)
    modes.seal(folder)


def _refuse_strangers_folders(data: Path) -> None:
    """In a place like /tmp, another user may have been first."""
    owners = (os.geteuid(), data.stat().st_uid, modes.ROOT_UID)
    for folder in (data / name for name in _CONTENTS):
        if os.path.lexists(folder) and folder.lstat().st_uid not in owners:
            raise InputError(
                f"{folder} belongs to another user, who could read what is stored there. "
                "Run the command as that user, or name another folder with --data."
            )


@functools.cache
def _hand_over_at_exit(data: Path) -> None:
    """So that a service can read what root has added to its folder."""

    @atexit.register
    def hand_over() -> None:
        for path in _own_entries(data):
            with contextlib.suppress(OSError):
                modes.hand_over(path)


def _own_entries(data: Path) -> Iterator[Path]:
    """Each topmost file or folder that is wholly nosgate's."""
    yield data / FORMAT_FILE
    for name, patterns in _CONTENTS.items():
        with contextlib.suppress(OSError):
            if (folder := _followed(data / name)).is_symlink() or not folder.is_dir():
                continue
            if modes.is_sealed(folder) or _holds_only(folder, patterns):
                yield folder
            else:
                yield from (_followed(path) for path in folder.iterdir() if _matches(path, patterns))


def _followed(path: Path) -> Path:
    """A link may lead to another disk. One that a third user has laid must not steer this one's rights."""
    if path.is_symlink() and path.exists() and path.lstat().st_uid in (os.geteuid(), path.stat().st_uid):
        return path.resolve()
    return path


def _is_only_nosgates(data: Path) -> bool:
    """A folder like /tmp, a home and the working folder have other uses, even while they are empty."""
    if data.stat().st_mode & stat.S_ISVTX or data in (Path(os.environ.get("HOME", "/")).resolve(), Path.cwd()):
        return False
    return _holds_only(data, (FORMAT_FILE, _INBOX, *_CONTENTS)) and all(
        _holds_only(data / name, patterns) for name, patterns in _CONTENTS.items() if (data / name).exists()
    )


def _holds_only(folder: Path, patterns: Iterable[str]) -> bool:
    return all(_matches(path, (*patterns, *_NOBODYS)) for path in folder.iterdir())


def _matches(path: Path, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(path.name, pattern) for pattern in patterns)


@functools.cache
def _warn_of_open(data: Path) -> None:
    log.warning(
        "warning: Other users can read what is stored in %s, and this command cannot change that. "
        "Run one on it as its owner, on a disk that can be written to and has file modes.",
        data,
    )
