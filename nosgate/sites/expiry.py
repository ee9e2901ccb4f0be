"""Keep a site within `site.keep`. Alerts, devices, mutes and gaps stay, and so does the trail of an import that alerted."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator

from nosgate.basics.clock import DAY_US, machine_us
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def expire(database: SiteDatabase, horizon_us: int, keep_us: int, current_import_id: int) -> None:
    """Delete the rows from before `horizon_us`. Their files go with the next `sweep`."""
    database.run("DELETE FROM parts WHERE last_us < ?", horizon_us)
    database.run("DELETE FROM notices WHERE coalesce(end_us, start_us) < ?", horizon_us)
    database.run("DELETE FROM outbox WHERE queued_us < ?", machine_us() - keep_us)
    database.run("DELETE FROM mutes WHERE is_removed AND until_us < ?", horizon_us - DAY_US)
    old = "coalesce(last_us, 0) < ? AND import_id < ?"
    database.run(
        f"UPDATE imports SET kept_state_file = NULL WHERE {old} AND kept_state_file IS NOT NULL",
        horizon_us,
        current_import_id,
    )
    database.run(
        f"DELETE FROM imports WHERE {old} AND import_id NOT IN (SELECT import_id FROM alerts)",
        horizon_us,
        current_import_id,
    )
    # A file that is still in its folder would be read again with every import if it were forgotten.
    for path in database.values("SELECT path FROM files WHERE seen_us < ?", horizon_us):
        if os.access(path, os.F_OK):
            database.run("UPDATE files SET seen_us = ? WHERE path = ?", horizon_us + keep_us, path)
        else:
            database.run("DELETE FROM files WHERE path = ?", path)


@contextlib.contextmanager
def opened_for_writing(site: Site) -> Iterator[SiteDatabase]:
    """For the holder of the `writer` lock. It sweeps before and after, and a site that got no traffic is not kept."""
    with SiteDatabase.created(site) as database:
        sweep(database)
        try:
            yield database
        finally:
            with contextlib.suppress(OSError):  # the error that matters is already on its way
                sweep(database)
                if not (database.fact("state") or database.values("SELECT 1 FROM mutes")):
                    shutil.rmtree(site.folder)


def sweep(database: SiteDatabase, spared: Iterable[str] = ()) -> None:
    """Delete the files that the database does not name. The caller holds the site's `writer` lock."""
    site = database.site
    named = {
        *spared,
        *database.values("SELECT name FROM parts UNION ALL SELECT kept_state_file FROM imports"),
        database.fact("state", {}).get("file"),
    }
    for path in (*site.detail_folder.glob("*"), *site.state_folder.glob("*"), *site.folder.glob(".draft-*")):
        if path.name not in named:
            path.unlink(missing_ok=True)
