"""Tell when a small device first reaches something on the LAN. Its habits are in a table that outlives `site.keep`."""

from collections.abc import Iterable
from dataclasses import replace

import duckdb

from nosgate.basics.clock import DAY_US, MINUTE_US
from nosgate.model.devices import Device
from nosgate.model.notices import REACH_KINDS, Notice
from nosgate.review.period import USUAL_US, Period
from nosgate.review.reaches import Reaches, local_calls
from nosgate.review.subnets import Subnets
from nosgate.sites import records
from nosgate.sites.views import naming_damage, parts_of, views_of
from nosgate.store import database as sql
from nosgate.store.site_database import SiteDatabase, sql_list

_LARGE_PROFILES = ("computer", "server")  # people use these to reach anything
_MOST_IN_A_DAY = 4  # notices of one device
_LAST_OF_THE_DAY = "; more of this within a day is not listed"


def note_reaches(
    database: SiteDatabase, connection: duckdb.DuckDBPyConnection, period: Period, named_local: Iterable[str]
) -> None:
    """The connection has the views of `add_views`. The same calls twice change nothing."""
    calls = local_calls(connection, records.read_alerts(database, "end_us >= ?", period.first_us))
    signs = connection.execute(sql.query_text("select_link_signs"), {"until_us": period.learnt_us}).fetchall()
    with database.transaction():
        devices = {each.device: each for each in records.read_devices(database)}
        leases = [(row["device"], row["address"]) for row in database.rows("SELECT * FROM leases")]
        database.run("DELETE FROM reaches WHERE device NOT IN (SELECT device FROM devices)")
        stored = {(row["device"], row["habit"]) for row in database.rows("SELECT * FROM reaches")}
        reaches = Reaches(stored, Subnets(named_local, (address for _, address in leases), signs), leases)
        new_from_us = _new_from_us(database, period)
        for call in (each for each in calls if each.device in devices):
            peer = devices.get(call.holder or "")
            notice = reaches.learn(call, peer.device_name if peer else None)
            is_news = call.start_us >= new_from_us and not call.is_spared
            if notice and is_news and _is_told_of(devices[call.device], call.start_us):
                _store(database, notice)
        for device, habit in {(device, each) for device, own in reaches.habits.items() for each in own} - stored:
            database.put("reaches", {"device": device, "habit": habit})
        database.set_facts(reaches_us=period.end_us)


def learn_stored_days(database: SiteDatabase, period: Period, named_local: Iterable[str]) -> None:
    """Once, for a site of an earlier release: the days before the period are its devices' habits too."""
    if database.fact("reaches_us") is None and (parts := parts_of(database, "progress", until_us=period.first_us - 1)):
        with sql.connect(database.site.folder) as connection, naming_damage(lambda: parts):
            sql.add_views(connection, views_of(connection, database, parts))
            note_reaches(database, connection, Period(0, period.end_us, period.first_us), named_local)


def _new_from_us(database: SiteDatabase, period: Period) -> int:
    """A period's first day only shows what is usual, unless earlier looks have seen that already."""
    looked_us, began_us = database.fact("reaches_us"), database.fact("covered", [0])[0] * MINUTE_US
    learnt_us = max(began_us + USUAL_US, records.pulse_of(database).burn_in_end_us or 0)
    return period.learnt_us if looked_us is None else min(period.learnt_us, max(looked_us, learnt_us))


def _is_told_of(device: Device, at_us: int) -> bool:
    """The rules begin to learn with a device's first call. But if it only answered for a day, that call is news."""
    learnt_us = max(device.first_us, device.relearnt_us or device.first_us) + USUAL_US
    if device.learns_until_us is not None:
        learnt_us = min(learnt_us, device.learns_until_us)
    return at_us >= learnt_us and device.profile not in _LARGE_PROFILES


def _store(database: SiteDatabase, notice: Notice) -> None:
    query = f"SELECT start_us FROM notices WHERE kind IN {sql_list(REACH_KINDS)} AND device = ? AND start_us > ?"
    earlier_us = database.values(query, notice.device, notice.start_us - DAY_US)
    if len(earlier_us) >= _MOST_IN_A_DAY:
        return
    while notice.start_us in earlier_us:  # a log's times may be coarse, and a device's notices differ by their times
        notice = replace(notice, start_us=notice.start_us + 1)
    reason = notice.reason + _LAST_OF_THE_DAY * (len(earlier_us) + 1 == _MOST_IN_A_DAY)
    database.put(
        "notices", {"kind": notice.kind, "start_us": notice.start_us, "device": notice.device, "reason": reason}
    )
