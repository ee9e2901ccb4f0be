"""Keep a site within `site.keep`. Alerts, devices, mutes and gaps stay, and so does the trail of an import that alerted."""

import contextlib
import os
import shlex
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from nosgate.basics.clock import DAY_US, machine_us
from nosgate.basics.errors import InputError
from nosgate.engine.state import load as load_state
from nosgate.model.reasons import Count
from nosgate.sites import account
from nosgate.sites.leases import expire_leases
from nosgate.store.files import flush, hash_file
from nosgate.store.site import DATABASE_FILE, Site
from nosgate.store.site_database import SiteDatabase


def expire(database: SiteDatabase, horizon_us: int, keep_us: int, current_import_id: int) -> None:
    """Delete the rows from before `horizon_us`. Their files go with the next `sweep`."""
    database.run("DELETE FROM parts WHERE last_us < ?", horizon_us)
    expire_leases(database, horizon_us)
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
    """For the holder of the `writer` lock. It sweeps before and after, and a site that got no traffic is not kept.

    A state that the database does not name may be newer than the database, so it stays until a save has worked.
    """
    found = [path.name for path in site.state_folder.glob("*.state")]
    if found and not site.exists:
        raise InputError(
            f"{site.folder / DATABASE_FILE} is gone, but what the site has learnt is still there. Put that file back, "
            f"or move the folder {site.folder} away to begin the site afresh. Nothing was deleted."
        )
    with SiteDatabase.created(site) as database:
        _refuse_mixed_saves(database)
        _adopt_copied_state(database)
        if not (before := database.fact("state")):
            _lay_out(site)
        sweep(database, found)
        try:
            yield database
        finally:
            with contextlib.suppress(OSError):  # the error that matters is already on its way
                sweep(database, found if database.fact("state") == before else ())
                if not (found or database.fact("state") or database.values("SELECT 1 FROM mutes")):
                    shutil.rmtree(site.folder)


def sweep(database: SiteDatabase, spared: Iterable[str] = ()) -> None:
    """Delete the files that the database does not name, if the state that it names is whole.

    The caller holds the site's `writer` lock.
    """
    site, state = database.site, database.fact("state", {})
    if state and not _has_hash(site.state_folder / state["file"], state["sha256"]):
        return
    named = {
        *spared,
        *database.values("SELECT name FROM parts UNION ALL SELECT kept_state_file FROM imports"),
        state.get("file"),
    }
    for path in (*site.detail_folder.glob("*"), *site.state_folder.glob("*"), *site.folder.glob(".draft-*")):
        if path.name not in named:
            path.unlink(missing_ok=True)


def _lay_out(site: Site) -> None:
    """A file is safe from a power cut only once the folders that lead to it are."""
    for folder in (site.state_folder, site.detail_folder):
        folder.mkdir(0o700, exist_ok=True)
    for folder in (site.folder, site.folder.parent, site.data):
        flush(folder)


def _has_hash(path: Path, sha256: str) -> bool:
    return path.is_file() and hash_file(path) == sha256


def _refuse_mixed_saves(database: SiteDatabase) -> None:
    """If the state that the database names is gone, and there is one that it has never heard of."""
    site, state = database.site, database.fact("state")
    if not state or (wanted := site.state_folder / state["file"]).exists():
        return
    trails = database.values("SELECT trail FROM imports")
    known = {trail.get(f"state_{when}_sha256") for trail in trails for when in ("before", "after")}
    if others := [path for path in site.state_folder.glob("*.state") if hash_file(path) not in known]:
        latest = max(others, key=lambda path: path.stat().st_mtime_ns)
        raise InputError(
            f"site.sqlite and states/ in {site.folder} are from different saves, and nothing was deleted. Put back the "
            "site.sqlite that belongs to these states, or restore the whole folder from one backup.\n"
            "If site.sqlite is the older one and you have no other, this command keeps all that was learnt. The alerts "
            f"and connections since that older save are then lost.\n  {shlex.join(['cp', '-p', str(latest), str(wanted)])}"
        )


def _adopt_copied_state(database: SiteDatabase) -> None:
    """If the owner has run the command that `_refuse_mixed_saves` gives."""
    folder, state = database.site.state_folder, database.fact("state")
    if not state or not (named := folder / state["file"]).is_file() or (sha256 := hash_file(named)) == state["sha256"]:
        return
    if not any(path != named and hash_file(path) == sha256 for path in folder.glob("*.state")):
        return
    load_state(named, f"Restore the folder {database.site.folder} from a backup.")  # which checks that it is whole
    with database.transaction():
        database.set_facts(state=state | {"sha256": sha256})
        # The records that the older state still held are not in this one, so their counts can no longer change.
        for row in database.rows("SELECT * FROM account WHERE is_provisional"):
            account.store(database, row["hour_us"], {row["entry"]: Count(*(row[key] for key in Count._fields))}, {})
