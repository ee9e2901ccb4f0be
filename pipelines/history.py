"""Keep Dagster's history of a site's imports within `site.keep`."""

import contextlib
import sqlite3
import time

import dagster as dg

from nosgate.basics.clock import SECOND_US
from nosgate.pipelines.partitions import IMPORTS, PARTITION_TAG
from nosgate.pipelines.storage import dagster_home
from nosgate.sites import records
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

_SITE_TAG, _TRAFFIC_TAG = "nosgate/site", "nosgate/traffic-until-us"
_MOST_AT_ONCE = 100  # so that a much shorter `site.keep` holds up no single import for long


def note_import(instance: dg.DagsterInstance, run_id: str, site: Site) -> None:
    newest_us = _newest_us(site)
    instance.add_run_tags(run_id, {_SITE_TAG: site.name} | ({_TRAFFIC_TAG: str(newest_us)} if newest_us else {}))


def forget_old_imports(instance: dg.DagsterInstance, site: Site, keep_us: int) -> None:
    """A run is old by its traffic's clock or by the machine's, and so is every run before it."""
    horizon_us, horizon_s = (_newest_us(site) or 0) - keep_us, time.time() - keep_us / SECOND_US
    oldest = instance.get_run_records(dg.RunsFilter(tags={_SITE_TAG: site.name}), _MOST_AT_ONCE, ascending=True)
    old = [
        place
        for place, record in enumerate(oldest)
        if record.create_timestamp.timestamp() < horizon_s
        or int(record.dagster_run.tags.get(_TRAFFIC_TAG, horizon_us)) < horizon_us
    ]
    for run in (record.dagster_run for record in oldest[: max(old, default=-1) + 1]):
        if run.is_finished:
            _delete(instance, site, run)


def _newest_us(site: Site) -> int | None:
    if not site.exists:
        return None
    with SiteDatabase(site, survives_full_disk=True) as database:
        return records.pulse_of(database).newest_us


def _delete(instance: dg.DagsterInstance, site: Site, run: dg.DagsterRun) -> None:
    """Dagster empties a run's own database but leaves the file, and keeps the results of its checks.

    Its only public way to delete those is `wipe_assets`, which would also take those of recent runs and of other sites.
    """
    events = dagster_home(site.data) / "history/runs"
    instance.delete_dynamic_partition(str(IMPORTS.name), run.tags[PARTITION_TAG])
    if (events / "index.db").exists():  # a user may have moved the history to another kind of storage
        with contextlib.closing(sqlite3.connect(events / "index.db", timeout=30)) as index, index:
            index.execute("DELETE FROM asset_check_executions WHERE run_id = ?", [run.run_id])
    instance.delete_run(run.run_id)
    for path in events.glob(f"{run.run_id}.db*"):
        path.unlink(missing_ok=True)
