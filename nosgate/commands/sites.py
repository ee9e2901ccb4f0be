"""Add files to a site."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nosgate.pipelines.execute import run_import
from nosgate.readers.paths import FileName, expand
from nosgate.sites import records
from nosgate.sites.imports import Import
from nosgate.sites.lookout import telling_after_import
from nosgate.sites.status import import_verdict, status_of
from nosgate.sites.tickets import Ticket, new_partition_key
from nosgate.store.files import Document
from nosgate.store.partition import data_folder
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def add_to_site(data: Path, name: str, files: Sequence[FileName], settings: Mapping[str, Any]) -> Document:
    site = Site(data, name)
    if not site.exists:
        expand(files)  # a name that is wrong must leave nothing behind
    with telling_after_import(site, settings):
        work = Import(Ticket.of(data, new_partition_key(name)), functools.partial(expand, files), settings)
        data_folder(data, create=True)
        with work:
            _run(work)
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        leads, remembered = records.read_leads(database), database.fact("settings", {})
    if not work.entry and work.chosen.given != remembered:
        work.warnings.append(
            "No traffic was added, so the settings were not changed. Give them again with new traffic."
        )
    alerts, import_id = work.alerts(), work.entry and work.entry.import_id
    new_alerts, status = [alert for alert in alerts if alert["import_id"] == import_id], status_of(site)
    return {
        "site": name,
        "verdict": import_verdict(status, len(new_alerts)),
        "import_id": import_id,
        "files": {
            "new": len(work.reading.used),
            "known": work.listing.known,
            "passed_over": len(work.reading.sources) + len(work.reading.unreadable) - len(work.reading.used),
        },
        "input": work.reading.tally.document() if work.reading.spools else None,
        "new_rows": work.entry.new_rows if work.entry else 0,
        "alerts": new_alerts,
        "continued_alerts": [alert for alert in alerts if alert["import_id"] != import_id],
        "leads": leads,
        "remarks": work.remarks,
        "warnings": work.warnings,
        "status": status,
    }


def _run(work: Import) -> None:
    try:
        run_import(work)
    except Exception as error:
        if work.entry is None:
            raise
        # The alerts are stored, so running again would not show them.
        work.warnings.append(f"The traffic was added, but the leads and notices may not have been renewed: {error}")
