"""The facts that Great Expectations validates at each step of an import, and for a capture."""

from pathlib import Path

import pyarrow as pa

from nosgate.basics.errors import FailedChecks
from nosgate.checks.facts import range_facts
from nosgate.checks.suite import validate
from nosgate.model.leads import Lead
from nosgate.sites.inputs import Reading
from nosgate.sites.journal import Journal
from nosgate.stages.stage import Fact
from nosgate.store import database as sql
from nosgate.store.files import Document
from nosgate.store.parquet import table_of
from nosgate.store.site_database import sql_list
from nosgate.tables import TABLES
from nosgate.tables.schema import Table
from nosgate.tables.sites import DETAIL

_SAME_ALERT = ("device", "detector", "kind", "rule", "start_us", "peer_ip", "proto", "port", "first_reason")


def validated(asset: str, facts: list[Fact]) -> list[Document]:
    named = [fact._replace(table=asset, fact=f"{fact.table}: {fact.fact}") for fact in facts]
    checks = validate(f"site_{asset}", named) if named else []
    if not all(check["passed"] for check in checks):
        raise FailedChecks(f"The checks of the import's {asset}", checks, "What the site had before is whole.")
    return checks


def traffic_facts(reading: Reading) -> list[Fact]:
    if not (spools := reading.spools):
        return []
    table, packets = spools[0].table, sum(spool.packets for spool in spools)
    return [
        *_range_facts(table, [spool.path for spool in spools]),
        Fact(table.name, "packets more than were read", max(0, packets - reading.tally.packets)),
    ]


def alert_facts(journal: Journal) -> list[Fact]:
    """Of what the journal is about to commit."""
    database, news = journal.database, journal.news
    alerts, new = list(news.alerts.values()), [news.alerts[alert_id] for alert_id in news.new_alert_ids]
    same = " AND ".join(f"{name} IS ?" for name in _SAME_ALERT)
    repeats = [
        alert
        for alert in new
        if alert.level == "device"
        and database.values(f"SELECT 1 FROM alerts WHERE {same}", *(getattr(alert, name) for name in _SAME_ALERT))
    ]
    taken = database.values(f"SELECT 1 FROM alerts WHERE alert_id IN {sql_list(news.new_alert_ids)}")
    facts = [
        Fact("alerts", "new ones that repeat a stored one", len(repeats)),
        Fact("alerts", "new ones with a stored one's id", len(taken)),
        Fact("alerts", "ending before they start", sum(alert.end_us < alert.start_us for alert in alerts)),
        Fact("alerts", "without a reason", sum(not alert.reason for alert in alerts)),
    ]
    for name, table in DETAIL.items():
        if paths := [database.site.detail_folder / part["name"] for part in news.parts if part["of_table"] == name]:
            facts += _range_facts(table, paths)
    return facts


def account_facts(read: int, given: int, journal: Journal) -> list[Fact]:
    """The readers, the engine's intake and its judges each count for themselves. `given` is the intake's count."""
    return [
        Fact("unjudged", "records read, less those given", read - given),
        Fact("unjudged", "records given, less those judged or counted under a reason", journal.imbalance),
    ]


def lead_facts(leads: list[Lead]) -> list[Fact]:
    misplaced = sum(lead.rank != place for place, lead in enumerate(leads, 1))
    return [
        *_range_facts(TABLES["leads"], table_of(leads, TABLES["leads"])),
        Fact("leads", "ranks out of place", misplaced),
    ]


def _range_facts(table: Table, rows: list[Path] | pa.Table) -> list[Fact]:
    with sql.connect() as connection:
        if isinstance(rows, list):
            connection.sql(sql.rows_of(table, rows, "hive_partitioning = false")).create_view(table.name)
        else:
            connection.register(table.name, rows)
        return list(range_facts(table, connection))
