"""Whether a site's latest import failed, so that `status` can tell of one that nobody watched.

An import makes an empty file as it begins, and deletes it when it succeeds. Unlike a row in the database, that works on a
full disk and after `kill -9`.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from nosgate.store.site import Site, is_locked


def _marker(site: Site) -> Path:
    return site.folder / "unfinished-import"


@contextlib.contextmanager
def noting_failure(site: Site) -> Iterator[None]:
    marker = _marker(site)
    with contextlib.suppress(OSError):  # a site that does not exist yet has no status
        marker.touch()
    try:
        yield
    except Exception as error:
        with contextlib.suppress(OSError):
            marker.write_text(str(error).partition("\n")[0], encoding="utf-8", errors="backslashreplace")
        raise
    forget_failure(site)


def forget_failure(site: Site) -> None:
    _marker(site).unlink(missing_ok=True)


def is_importing(site: Site) -> bool:
    return any(map(is_locked, site.queue_folder.glob("*/lock")))


def failure_of(site: Site) -> tuple[int, str] | None:
    """When it failed by the machine's clock, and why if that is known. None while an import is under way."""
    if is_importing(site):
        return None
    try:
        return _marker(site).stat().st_mtime_ns // 1000, _marker(site).read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return None
