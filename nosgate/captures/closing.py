"""Close the site in which a capture was judged: review it, and store its tables."""

from dataclasses import dataclass, replace

import duckdb
import pyarrow as pa

from nosgate.model.alerts import Alert
from nosgate.model.cases import CaseBook, Member
from nosgate.model.devices import Device
from nosgate.model.leads import Lead, untold_suspects
from nosgate.model.stories import Case
from nosgate.paper.stages.gates import alerts_of_flows
from nosgate.read.peer_databases import PeerDatabases
from nosgate.read.spool import CHUNK_ROWS
from nosgate.review.period import Period, new_from_us
from nosgate.sites import account, cases, records
from nosgate.sites.leases import read_leases
from nosgate.sites.reaches import note_reaches
from nosgate.sites.review import look_over
from nosgate.stages.stage import Work
from nosgate.store import database as sql
from nosgate.store.site_database import SiteDatabase

_ORDERS = {"connections": "start_us, connection_id, peer_ip, is_outbound, device_ip, device", "peers": "ALL"}


@dataclass(frozen=True, kw_only=True)
class Judged:
    """What only the engine knew."""

    burn_in_end_us: int
    learning_s: float
    learnt_prefixes: list[str]
    ownerless_share: float  # of what was given
    unspared_alerts: int  # as many as there would be without `network.allow`, if that is set


@dataclass(frozen=True)
class Closed:
    devices: list[Device]
    alerts: list[Alert]
    suspects: list[Lead]
    cases: list[Case]
    baseline_devices: set[str]
    suppressed_flow_alerts: int


def close_site(work: Work, database: SiteDatabase, judged: Judged) -> Closed:
    first_us, last_us = work.known["span_us"]
    learnt_us = new_from_us(judged.burn_in_end_us, judged.learning_s, first_us)
    database.run("DELETE FROM notices WHERE start_us < ?", learnt_us)
    work.write_records("leases", read_leases(database))
    totals = _review(work, database, Period(first_us, learnt_us, last_us + 1))
    baseline_devices = _leave_out_baseline(database)
    devices = records.read_devices(database)
    for device in devices:
        device.sent_bytes, device.received_bytes = totals.get(device.device, (0, 0))
    names = {device.device: device.device_name for device in devices}
    of_flows, suppressed = alerts_of_flows(work)
    raised = [*(records.with_evidence(database, alert) for alert in records.read_alerts(database)), *of_flows]
    alerts = [
        replace(alert, alert_id=place, device_name=names.get(alert.device or ""))
        for place, alert in enumerate(sorted(raised, key=lambda alert: (alert.start_us, alert.detector)))
    ]
    leads = records.read_leads(database)
    members: list[Member] = [*alerts, *(suspects := untold_suspects(leads, alerts))]
    CaseBook(cases.next_case_id(database)).enter_all((each, False) for each in members)  # for those of flows
    chronicle = replace(cases.chronicle_of(database, members), first_us=first_us, end_us=last_us, is_site=False)
    work.notes["extents"], work.notes["preludes"] = chronicle.extents, list(chronicle.preludes)
    notices = [replace(notice, notice_id=place) for place, notice in enumerate(records.read_notices(database))]
    work.write_records("devices", devices)
    work.write_records("alerts", alerts)
    work.write_records("leads", leads)
    work.write_records("notices", notices)
    work.write_records("unjudged", account.read_unjudged(database))
    work.write_records("gaps", records.read_gaps(database))
    return Closed(devices, alerts, suspects, chronicle.cases(members), baseline_devices, suppressed)


@sql.retried_with_more_memory
def _review(work: Work, database: SiteDatabase, period: Period) -> dict[str, tuple[int, int]]:
    """Store the connections and peers, and find the leads and notices. Returns each device's bytes."""
    with sql.connect(work.folder) as connection:
        sql.add_views(connection, sql.stored({table: work.paths[table] for table in ("progress", "names", "leases")}))
        for table in _ORDERS:
            _store_view(work, connection, table)
        look_over(database, connection, period)
        note_reaches(database, connection, period, work.settings.network.local)
        return {device: (sent, received) for device, sent, received in connection.sql("FROM totals").fetchall()}


def _store_view(work: Work, connection: duckdb.DuckDBPyConnection, table: str) -> None:
    """From then on, the view shows what is stored."""
    query = f"FROM {table} ORDER BY {_ORDERS[table]}"
    if table == "peers":
        query = PeerDatabases([each["path"] for each in work.source["databases"] or ()]).added_to(query, connection)
    with work.writer(table) as writer:
        for batch in connection.sql(query).to_arrow_reader(CHUNK_ROWS):
            writer.write(pa.Table.from_batches([batch]), trace="capture")
    sql.add_stored(connection, {table: work.paths[table]})


def _leave_out_baseline(database: SiteDatabase) -> set[str]:
    """It lies before time 0, and no table shows it. Returns the devices that were in it."""
    devices = set(database.values("SELECT device FROM devices WHERE first_us < 0"))
    database.run("DELETE FROM devices WHERE last_us < 0")
    database.run(
        """UPDATE devices SET first_us = coalesce(
            (SELECT min(from_us) FROM leases WHERE leases.device = devices.device AND from_us >= 0), last_us
        ) WHERE first_us < 0"""
    )
    return devices
