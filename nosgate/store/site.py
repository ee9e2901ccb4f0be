"""Where a site lies in the data folder, and who is writing to it."""

import contextlib
import fcntl
import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from nosgate.basics.errors import InputError, unknown
from nosgate.store.modes import hand_over
from nosgate.store.partition import check_name, folder_name

DATABASE_FILE = "site.sqlite"


@dataclass(frozen=True)
class Site:
    data: Path
    name: str

    def __post_init__(self) -> None:
        check_name(self.name, "site")

    def __str__(self) -> str:
        return self.name

    @property
    def folder(self) -> Path:
        return self.data / "sites" / f"site={folder_name(self.name)}"

    @property
    def exists(self) -> bool:
        return (self.folder / DATABASE_FILE).is_file()

    @property
    def state_folder(self) -> Path:
        return self.folder / "states"

    @property
    def detail_folder(self) -> Path:
        return self.folder / "detail"

    @property
    def queue_folder(self) -> Path:
        """Each import that is under way has a folder in here."""
        return self.data / "sites" / ".queue" / folder_name(self.name)

    def lock_path(self, role: str) -> Path:
        """Whoever changes the site's memory holds `writer`. A running `watch` holds `watch` as well."""
        return self.data / "locks" / f"site-{folder_name(self.name)}-{role}"

    @property
    def is_watched(self) -> bool:
        return is_locked(self.lock_path("watch"))

    def command(self, verb: str, *arguments: str) -> str:
        """A command about this site that can be pasted into a shell, in any folder."""
        return shlex.join(["nosgate", verb, *flag("--site", self.name), *arguments, *flag("--data", str(self.data))])


def flag(name: str, value: str) -> list[str]:
    """A value that starts with a hyphen would be read as another flag."""
    return [f"{name}={value}"] if value.startswith("-") else [name, value]


@contextlib.contextmanager
def held(path: Path, waits: bool = True) -> Iterator[None]:
    """A lock that ends with its process, and that `is_locked` can look at. Raises BlockingIOError unless it `waits`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_CREAT, 0o600), "rb") as file:
        hand_over(path)  # at once, since a running service may ask for a lock that root has made
        fcntl.flock(file, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        yield


def is_locked(path: Path) -> bool:
    """It asks for a shared lock, so two that look at once do not take each other for the holder."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def stored_sites(data: Path) -> list[Site]:
    folders = sorted(path.parent.name for path in data.glob(f"sites/site=*/{DATABASE_FILE}"))
    return [Site(data, unquote(name.removeprefix("site="))) for name in folders]


def find_site(data: Path, name: str | None) -> Site:
    """The name may be left out if there is only one site."""
    names = [site.name for site in stored_sites(data)]
    if not names:
        raise InputError(
            f"There is no site in {data}. Name the data folder with --data, or begin a site with "
            "`nosgate analyze FILE --site NAME` or `nosgate watch SOURCE --site NAME`."
        )
    if name is None and len(names) > 1:
        raise InputError(f"Say which site with --site: {', '.join(names)}.")
    if name is not None and name not in names:
        raise unknown("site", name, names)
    return Site(data, name or names[0])
