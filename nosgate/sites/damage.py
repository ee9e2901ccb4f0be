"""Files of detail that cannot be read. A writer notes those that it finds, so that `status` can name them."""

import contextlib
from pathlib import Path

from nosgate.basics.errors import InputError
from nosgate.store.site_database import SiteDatabase


class DamagedDetail(InputError):
    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths
        super().__init__(" ".join(map(_text, paths)))


def note(database: SiteDatabase, paths: list[Path]) -> None:
    with contextlib.suppress(OSError), database.transaction():  # it is found again
        database.set_facts(damaged_parts=_unmended(database) | {path.name: _stamp(path) for path in paths})


def known_damage(database: SiteDatabase) -> list[str]:
    return [_text(database.site.detail_folder / name) for name in _unmended(database)]


def _unmended(database: SiteDatabase) -> dict[str, int]:
    """Those that nobody has replaced or deleted since they were noted."""
    noted = database.fact("damaged_parts", {})
    return {
        name: stamp for name, stamp in noted.items() if stamp and stamp == _stamp(database.site.detail_folder / name)
    }


def _stamp(path: Path) -> int | None:
    try:
        return path.stat().st_ctime_ns
    except OSError:
        return None


def _text(path: Path) -> str:
    return (
        f"{path} is damaged. Restore it from a backup, or delete it to go on without the connections or names in it. "
        "The alerts and what was learnt do not depend on it."
    )
