"""Look over a site's last days for leads and notices. `watch` runs this module as a process of its own."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import duckdb
import polars as pl

from nosgate.basics.clock import DAY_US, MINUTE_US, SECOND_US, format_duration
from nosgate.model.leads import UPLOAD, Lead
from nosgate.model.notices import Notice
from nosgate.model.stories import topic_of
from nosgate.review.extents import extents_of
from nosgate.review.period import USUAL_US, Period, Review, new_from_us
from nosgate.sites import damage
from nosgate.sites.case_review import renew_preludes, reopen_latest_import
from nosgate.sites.cases import file_suspects
from nosgate.sites.reaches import learn_stored_days, note_reaches
from nosgate.sites.records import pulse_of, read_alerts, read_gaps, read_mutes
from nosgate.sites.views import detail_query, naming_damage, parts_of, views_of
from nosgate.store import database as sql
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# Three days are enough for a habit to show, and a fixed span keeps reviews from getting slower. The first day is used
# only to learn what is usual.
_LOOKS_BACK_US = 3 * DAY_US
_UPLOAD_STAYS_US = 7 * DAY_US
_DEVICES = {"device_id": pl.Int32, "device": pl.String, "device_ip": pl.String}
_NOTICE_COLUMNS = ("kind", "start_us", "end_us", "device", "reason")
_ADDED_ON_READING = ("device_name", "mute_command")
LeadCheck = Callable[[list[Lead]], None]


@sql.retried_with_more_memory
def review(database: SiteDatabase, check_leads: LeadCheck = lambda _: None) -> None:
    with sql.connect(database.site.folder) as connection:
        with database.snapshot():
            if (period := _period(database)) is None:
                return
            progress, names = (parts_of(database, table, period.first_us) for table in ("progress", "names"))
            earlier = parts_of(database, "progress", until_us=period.first_us - 1)
        if not progress:
            return
        named_local = database.fact("settings", {}).get("network.local", ())
        try:
            learn_stored_days(database, period, named_local)
            with naming_damage(lambda: progress + names + earlier):
                views = views_of(connection, database, progress) | {"names": detail_query("names", names)}
                in_period = f"start_us >= {period.first_us} AND start_us < {period.end_us}"
                sql.add_views(connection, views | {"progress": f"FROM ({views['progress']}) WHERE {in_period}"})
                before = f"FROM ({detail_query('progress', earlier)}) WHERE start_us < {period.first_us}"
                look_over(database, connection, period, check_leads, before if earlier else None)
                note_reaches(database, connection, period, named_local)
        except damage.DamagedDetail as error:
            damage.note(database, error.paths)
            raise


def look_over(
    database: SiteDatabase,
    connection: duckdb.DuckDBPyConnection,
    period: Period,
    check_leads: LeadCheck = lambda _: None,
    earlier_progress: str | None = None,
) -> None:
    """Replace the leads, and renew the notices and the cases, unless `check_leads` raises an error."""
    devices = pl.DataFrame(database.rows("SELECT rowid AS device_id, device, device_ip FROM devices"), _DEVICES)
    found = Review(connection, devices, period)
    leads = found.leads(read_mutes(database), earlier_progress, _still_new(database))
    changes, half_seen = found.changes(read_gaps(database)), found.half_seen()
    check_leads(leads)
    suspects = [lead for lead in leads if lead.is_suspect]
    alerts = read_alerts(database, "end_us >= ?", period.first_us)
    extents, on_port_us = extents_of(connection, [*suspects, *alerts], period.first_us)
    with database.transaction():
        reopen_latest_import(database, period)
        file_suspects(database, suspects, extents)
        leads = _with_recent_uploads(database, leads, period)
        database.run("DELETE FROM leads")
        for lead in leads:
            database.put("leads", {name: value for name, value in vars(lead).items() if name not in _ADDED_ON_READING})
        _store_notices(database, changes, period)
        _close_old_silences(database, found.minutes, period)
        database.set_facts(reviewed_us=period.end_us, half_seen=half_seen)
    renew_preludes(database, connection, period, on_port_us)


def _still_new(database: SiteDatabase) -> list[Lead]:
    """The channels that are suspects, and began after the burn-in. They must not pass for habits just by going on."""
    learnt_us = pulse_of(database).burn_in_end_us
    topics = set(database.values("SELECT topic FROM extents WHERE began_us >= ?", learnt_us))
    suspects = map(Lead.of, database.rows("SELECT * FROM leads WHERE is_suspect"))
    return [lead for lead in suspects if topic_of(lead) in topics and not lead.party.startswith(UPLOAD)]


def _with_recent_uploads(database: SiteDatabase, leads: list[Lead], period: Period) -> list[Lead]:
    """An upload is soon over. It stays a suspect for a while all the same, or its owner might never see it."""
    query = "SELECT * FROM leads WHERE is_suspect AND party LIKE ? || '%' AND last_us >= ?"
    stored = map(Lead.of, database.rows(query, UPLOAD, period.end_us - _UPLOAD_STAYS_US))
    suspects = {(lead.device, lead.party) for lead in leads if lead.is_suspect}
    kept = {(lead.device, lead.party): lead for lead in stored if (lead.device, lead.party) not in suspects}
    top = max((lead.score for lead in leads), default=0)
    every = [
        *(replace(lead, score=top) for lead in kept.values()),
        *(each for each in leads if (each.device, each.party) not in kept),
    ]
    return [replace(lead, rank=rank) for rank, lead in enumerate(every, 1)]


def _period(database: SiteDatabase) -> Period | None:
    """It reaches back to before the last review, so that a long import is looked over as a whole."""
    [kept_from_us] = database.values("SELECT min(first_us) FROM parts WHERE of_table = 'progress'")
    pulse, began_us = pulse_of(database), database.fact("covered", [0])[0] * MINUTE_US
    if kept_from_us is None or pulse.newest_us is None or pulse.burn_in_end_us is None:
        return None
    end_us, learning_s = pulse.newest_us + 1, (pulse.burn_in_end_us - began_us) / SECOND_US
    learnt_us = new_from_us(pulse.burn_in_end_us, learning_s, began_us)
    first_us = max(kept_from_us, min(end_us - _LOOKS_BACK_US, database.fact("reviewed_us", 0) - USUAL_US))
    if first_us > began_us + MINUTE_US:
        learnt_us = max(learnt_us, first_us + USUAL_US)
    return Period(first_us, learnt_us, end_us)


def _store_notices(database: SiteDatabase, found: list[Notice], period: Period) -> None:
    """A notice that is found again keeps its id. One that more traffic has disproved goes."""
    keys = {(notice.kind, notice.start_us, notice.device) for notice in found}
    for stored in database.rows(
        "SELECT * FROM notices WHERE kind IN ('silent', 'outage') AND start_us >= ?", period.learnt_us
    ):
        if (stored["kind"], stored["start_us"], stored["device"]) not in keys:
            database.run("DELETE FROM notices WHERE notice_id = ?", stored["notice_id"])
    reachable = set(database.values("SELECT device FROM notices WHERE kind = 'reachable'"))
    for notice in found:
        if notice.kind == "reachable" and notice.device in reachable:
            continue
        # An outage that the period cuts would be stored a second time, with a later start.
        if notice.kind != "outage" or notice.start_us >= period.learnt_us:
            database.put("notices", {name: getattr(notice, name) for name in _NOTICE_COLUMNS})


def _close_old_silences(database: SiteDatabase, minutes: pl.DataFrame, period: Period) -> None:
    """Those that began before the period, which therefore cannot find them again."""
    back_us = dict(minutes.group_by("device").agg(pl.min("first_sent_us")).iter_rows())
    for notice in database.rows(
        """SELECT notices.*, device_ip FROM notices JOIN devices USING (device)
        WHERE kind = 'silent' AND end_us IS NULL AND start_us < last_sent_us"""
    ):
        if (end_us := back_us.get(notice["device"])) and notice["start_us"] < period.first_us:
            reason = (
                f"{notice['device_ip']} was silent for {format_duration((end_us - notice['start_us']) / SECOND_US)}"
            )
            database.run(
                "UPDATE notices SET end_us = ?, reason = ? WHERE notice_id = ?", end_us, reason, notice["notice_id"]
            )


if __name__ == "__main__":
    os.nice(10)
    with SiteDatabase(Site(Path(sys.argv[1]), sys.argv[2])) as opened:
        review(opened)
