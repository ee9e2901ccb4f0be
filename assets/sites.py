"""The three assets of an import into a site. Each has a blocking check, and `alerts` is stored only once it has passed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dagster as dg

from nosgate.assets.checked import Done, checked_assets
from nosgate.assets.metadata import text_table
from nosgate.basics.clock import format_time
from nosgate.sites import records
from nosgate.sites.imports import Import
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase

RESOURCE = "site_import"
_MOST_ROWS = 20


class _Step(NamedTuple):
    name: str
    description: str
    run: Callable[[Import], list[Document]]
    metadata: Callable[[Import], dict[str, Any]]


def _of_traffic(work: Import) -> dict[str, Any]:
    tally, files = work.reading.tally, [source.described() for source in work.reading.used]
    edges_us = [ts_us for spool in work.reading.spools for ts_us in spool.span_us()]
    times = {"from (UTC)": min(edges_us), "to (UTC)": max(edges_us)} if edges_us else {}
    return {
        "files": text_table(files[:_MOST_ROWS], ("path", "sha256")),
        "new files": len(files),
        "files added before": work.listing.known,
        "packets": tally.packets,
        **{name: format_time(ts_us) for name, ts_us in times.items()},
    }


def _of_alerts(work: Import) -> dict[str, Any]:
    alerts, trail = work.alerts(), work.entry.trail if work.entry else {}
    rows = [vars(alert) | {"first seen (UTC)": format_time(alert.began_us)} for alert in alerts[:_MOST_ROWS]]
    return {
        "dagster/row_count": len(alerts),
        "alerts": text_table(rows, ("alert_id", "case_id", "first seen (UTC)", "reason", "is_muted", "mute_command")),
        "rows that were new": work.entry.new_rows if work.entry else 0,
        "remarks": " ".join(work.remarks) or "none",
        "settings": dg.MetadataValue.json(work.chosen.given),
        **{f"state {when}": trail.get(f"state_{when}_sha256") or "none" for when in ("before", "after")},
    }


def _of_leads(work: Import) -> dict[str, Any]:
    with SiteDatabase(work.site, survives_full_disk=True) as database:
        leads = records.read_leads(database)
    return {"dagster/row_count": len(leads), "first leads": text_table(list(map(vars, leads[:5])), ("rank", "reason"))}


_STEPS = (
    _Step("traffic", "The files that are new to the site, read and put in time order.", Import.read, _of_traffic),
    _Step("alerts", "That traffic, judged with what the site has learnt so far.", Import.judge, _of_alerts),
    _Step("leads", "The leads and notices of the site's last days.", Import.review, _of_leads),
)
SITE_ASSET_KEYS = [dg.AssetKey(["site", step.name]) for step in _STEPS]


def site_assets(partitions: dg.PartitionsDefinition) -> list[dg.AssetsDefinition]:
    return [_asset(place, partitions) for place in range(len(_STEPS))]


def _asset(place: int, partitions: dg.PartitionsDefinition) -> dg.AssetsDefinition:
    step, key = _STEPS[place], SITE_ASSET_KEYS[place]
    spec = dg.AssetSpec(key, deps=SITE_ASSET_KEYS[:place][-1:], description=step.description, group_name="sites")

    def run(work: Import) -> Done:
        warned = len(work.warnings)
        try:
            checks = step.run(work)
        except Exception as error:
            work.error = error
            raise
        return Done(checks, work.warnings[warned:], lambda _: step.metadata(work))

    return checked_assets(f"site_{step.name}", [spec], partitions, RESOURCE, run)
