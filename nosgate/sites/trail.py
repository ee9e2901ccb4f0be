"""Follow a site's alerts back to the imports, files and states behind them, and judge those files again."""

import tempfile
from pathlib import Path

from nosgate.basics.errors import InputError
from nosgate.readers.paths import InputFile
from nosgate.sites import account, records
from nosgate.sites.damage import DamagedDetail
from nosgate.sites.inputs import Reading, Source
from nosgate.sites.memory import Memory, SiteSettings
from nosgate.sites.views import is_damaged
from nosgate.stages.plan import code_version
from nosgate.store.files import Document, hash_file
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# The fields that must match when an alert is computed again. An alert from a preview may still change, so only the
# first group is compared for it.
_LASTING, _LASTING_ONCE_CLOSED = ("device", "kind", "detector"), ("start_us", "first_reason", "peer_ip", "port")


def audit_site(site: Site, alert_id: int | None = None, recomputes: bool = False) -> Document:
    """Of one alert, or of all. A file that is gone is no fault, since a site does not own its input."""
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        every = records.read_alerts(database)
        imports = database.rows("SELECT * FROM imports ORDER BY import_id")
        problems = [*_problems_of_store(database), *_breaks_in_chain(imports)]
    alerts = [alert for alert in every if alert_id in (None, alert["alert_id"])]
    if alert_id is not None and not alerts:
        raise InputError(f"The site has no alert {alert_id}. `{site.command('status', '--all')}` lists them.")
    for alert in alerts:
        alert["import_ids"] = [each["import_id"] for each in imports if _is_behind(each, alert)]
    wanted = {each for alert in alerts for each in alert["import_ids"]}
    trails = [_trail(site, each) for each in imports if each["import_id"] in wanted]
    for trail in trails:
        if trail["kept_state"] and trail["kept_state"]["status"] != "unchanged":
            problems.append(f"The state before import {trail['import_id']} is {trail['kept_state']['status']}.")
        if recomputes and (raised := [alert for alert in every if alert["import_id"] == trail["import_id"]]):
            trail["recomputed"] = _recomputed(trail, raised)
            if trail["recomputed"] == "differs":
                problems.append(f"Judging the files of import {trail['import_id']} again gives other alerts.")
    return {"site": site.name, "ok": not problems, "problems": problems, "alerts": alerts, "imports": trails}


def _problems_of_store(database: SiteDatabase) -> list[str]:
    site, problems = database.site, [each for each in database.values("PRAGMA quick_check") if each != "ok"]
    given, *accounted = account.totals(database).values()
    if given != sum(accounted):
        problems.append(f"The site was given {given:,} packets or records, and accounts for {sum(accounted):,}.")
    if site.is_watched:  # it replaces files faster than they can be looked at
        return problems
    state = database.fact("state")
    if state and (found := _status(site.state_folder / state["file"], state["sha256"])) != "unchanged":
        problems.append(f"The site's state, {state['file']}, is {found}.")
    names = database.values("SELECT name FROM parts")
    gone = [name for name in names if not (site.detail_folder / name).is_file()]
    damaged = [site.detail_folder / name for name in names if is_damaged(site.detail_folder / name)]
    problems += [f"The file {name} of its connections is gone." for name in gone]
    return problems + [str(DamagedDetail([path])) for path in damaged]


def _breaks_in_chain(imports: list[Document]) -> list[str]:
    left_by = {each["import_id"]: each["trail"]["state_after_sha256"] for each in imports}
    return [
        f"Import {each['import_id']} did not start from the state that the one before it left."
        for each in imports
        if left_by.get(each["import_id"] - 1, each["trail"]["state_before_sha256"])
        != each["trail"]["state_before_sha256"]
    ]


def _is_behind(entry: Document, alert: Document) -> bool:
    has_its_traffic = entry["first_us"] is not None and (
        entry["first_us"] <= alert["last_us"] and alert["began_us"] <= entry["last_us"]
    )
    return bool(has_its_traffic or entry["import_id"] == alert["import_id"])


def _status(path: Path, sha256: str | None) -> str:
    if sha256 is None:
        return "a pipe"
    try:
        return "unchanged" if hash_file(path) == sha256 else "changed"
    except OSError:
        return "gone"


def _trail(site: Site, entry: Document) -> Document:
    trail = entry.pop("trail")
    kept = (name := entry.pop("kept_state_file")) and site.state_folder / name
    files = [file | {"status": _status(Path(file["path"]), file["sha256"])} for file in trail.get("files", ())]
    kept_state = kept and {"path": str(kept), "status": _status(kept, trail["state_before_sha256"])}
    return {**entry, **trail, "files": files, "kept_state": kept_state}


def _recomputed(trail: Document, stored: list[Document]) -> str:
    """`the same`, `differs`, or why it cannot be told."""
    if trail["partition_key"] is None:
        return "not possible, since a stream is not kept"
    if any(file["status"] != "unchanged" for file in trail["files"]):
        return "not possible, since its files are no longer as they were"
    if trail["state_before_sha256"] and (trail["kept_state"] or {}).get("status") != "unchanged":
        return "not possible, since the state before it is no longer kept"
    found, closed_us = _judged_again(trail)

    def agrees(alert: Document) -> bool:
        keys = _LASTING + _LASTING_ONCE_CLOSED * (found[alert["alert_id"]]["start_us"] < closed_us)
        return all(alert[key] == found[alert["alert_id"]][key] for key in keys)

    if found.keys() == {alert["alert_id"] for alert in stored} and all(map(agrees, stored)):
        return "the same"
    return (
        "differs" if trail["code_version"] == code_version() else "other alerts, but under another version of nosgate"
    )


def _judged_again(trail: Document) -> tuple[dict[int, Document], int]:
    """The new alerts by id, and up to when time had closed."""
    chosen = SiteSettings.layered(trail["settings"], {})
    memory = Memory.load(trail["kept_state"] and Path(trail["kept_state"]["path"]), chosen)
    memory.follow(trail["corrections"])
    sources = [Source(InputFile(file["path"], is_from_folder=True), None) for file in trail["files"]]
    with tempfile.TemporaryDirectory() as folder:
        fed = Reading.of(sources, chosen.settings.input, Path(folder)).feed(memory.watcher)
        alerts = [alert for _, _, decisions in fed for alert in decisions.alerts]
    return {alert["alert_id"]: alert for alert in (*alerts, *memory.watcher.preview().alerts)}, memory.closed_us
