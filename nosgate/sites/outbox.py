"""The alerts that each receiver is still owed. They are queued in the transaction that stores them."""

import time
from collections.abc import Iterable, Mapping

from nosgate.sites import records
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase


def queue(database: SiteDatabase, receivers: Iterable[str], alert_ids: list[int]) -> None:
    for receiver in receivers:
        for alert_id in alert_ids:
            database.put("outbox", {"receiver": receiver, "alert_id": alert_id, "queued_us": time.time_ns() // 1000})


def register(database: SiteDatabase, services: Mapping[str, str]) -> None:
    """These are the receivers from now on. A new one inherits what a dropped one was owed, as when a URL is corrected."""
    known = set(database.values("SELECT receiver FROM receivers"))
    if known == services.keys():
        return
    dropped = "receiver NOT IN (SELECT value FROM json_each(?))", list(services)
    with database.transaction():
        owed = database.values(f"SELECT DISTINCT alert_id FROM outbox WHERE {dropped[0]}", dropped[1])
        queue(database, services.keys() - known, owed)
        for table in ("outbox", "receivers"):
            database.run(f"DELETE FROM {table} WHERE {dropped[0]}", dropped[1])
        for receiver, service in services.items():
            database.put("receivers", {"receiver": receiver, "service": service})


def owed_to(database: SiteDatabase, receiver: str) -> list[Document]:
    """An alert that its owner has muted since is owed no longer."""
    alerts = records.read_alerts(database, "alert_id IN (SELECT alert_id FROM outbox WHERE receiver = ?)", receiver)
    mutes = records.read_mutes(database)
    muted = [alert for alert in alerts if alert["is_muted"] or records.is_covered(alert, mutes, alert["start_us"])]
    if muted:
        settle(database, receiver, muted)
    return [alert for alert in alerts if alert not in muted]


def settle(database: SiteDatabase, receiver: str, alerts: list[Document]) -> None:
    database.run(
        "DELETE FROM outbox WHERE receiver = ? AND alert_id IN (SELECT value FROM json_each(?))",
        receiver,
        [alert["alert_id"] for alert in alerts],
    )


def note_attempt(database: SiteDatabase, receiver: str, has_failed: bool) -> None:
    database.run("UPDATE receivers SET is_failing = ?1 WHERE receiver = ?2 AND is_failing <> ?1", has_failed, receiver)
