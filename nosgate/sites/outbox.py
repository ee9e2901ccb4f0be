"""The cases of which each receiver is still owed news. Alerts are queued in the transaction that stores them."""

from collections.abc import Iterable, Mapping, Sequence

from nosgate.basics.clock import machine_us
from nosgate.model.alerts import Alert
from nosgate.model.cases import Member
from nosgate.model.notices import REACH_KINDS, Notice
from nosgate.model.stories import News
from nosgate.sites import cases, records
from nosgate.sites.news import is_news
from nosgate.store.site_database import SiteDatabase, sql_list


def queue(database: SiteDatabase, alert_ids: list[int], receivers: Iterable[str] | None = None) -> None:
    """By default for every receiver that the site knows, even if this process has not been given its URL."""
    for receiver in database.values("SELECT receiver FROM receivers") if receivers is None else receivers:
        for alert_id in alert_ids:
            database.put("outbox", {"receiver": receiver, "alert_id": alert_id, "queued_us": machine_us()})


def replace_receivers(database: SiteDatabase, services: Mapping[str, str]) -> int:
    """Set the receivers. New ones take over the unsent alerts of removed ones, as when a URL is corrected.

    Returns how many alerts are dropped because there is no new receiver.
    """
    with database.transaction():
        known = set(database.values("SELECT receiver FROM receivers"))
        orphans = [row for row in database.rows("SELECT * FROM outbox") if row["receiver"] not in services]
        owed = sorted({row["alert_id"] for row in orphans})
        queue(database, owed, heirs := services.keys() - known)
        for receiver, service in services.items():
            database.put("receivers", {"receiver": receiver, "service": service})
        for receiver in known - services.keys():
            for heir in heirs:
                _pass_on_what_was_told(database, receiver, heir)
            for table in ("outbox", "told_alerts", "told_suspects", "receivers"):
                database.run(f"DELETE FROM {table} WHERE receiver = ?", receiver)
    return 0 if heirs else len(owed)


def _pass_on_what_was_told(database: SiteDatabase, receiver: str, heir: str) -> None:
    for table in ("told_alerts", "told_suspects"):
        for row in database.rows(f"SELECT * FROM {table} WHERE receiver = ?", receiver):
            database.put(table, row | {"receiver": heir})
    settle_notices(
        database, heir, *database.values("SELECT told_notice_id FROM receivers WHERE receiver = ?", receiver)
    )


def owed_to(database: SiteDatabase, receiver: str) -> list[News]:
    """An alert that its owner has muted since is owed no longer, and nor is one that only adds to what was told."""
    with database.snapshot():
        queued = records.read_alerts(database, "alert_id IN (SELECT alert_id FROM outbox WHERE receiver = ?)", receiver)
        mutes, suspects = records.read_mutes(database), records.read_suspects(database)
        owed: list[Member] = [
            each for each in queued if not (each.is_muted or records.is_covered(each, mutes, each.start_us))
        ]
        told = set(database.values("SELECT alert_id FROM told_alerts WHERE receiver = ?", receiver))
        told |= {
            tuple(row.values())
            for row in database.rows("SELECT device, party FROM told_suspects WHERE receiver = ?", receiver)
        }
        owed_keys = {_key_of(each) for each in (*owed, *suspects)} - told
        found = cases.read_cases(database, (each.case_id for each in (*owed, *suspects) if _key_of(each) in owed_keys))
    news = []
    for case in found:
        known = [each for each in case.chapters if each.member and _key_of(each.member) in told]
        new = [each for each in case.chapters if each.member and _key_of(each.member) in owed_keys]
        if causes := [each.member for each in new if each.member and is_news(each, known)]:
            news.append(News(case, [each.member for each in new if each.member], causes))
    kept = {_key_of(member) for each in news for member in each.untold}
    _unqueue(database, receiver, {alert.alert_id for alert in queued if alert.alert_id not in kept})
    return news


def settle(database: SiteDatabase, receiver: str, told: Sequence[Member]) -> None:
    with database.transaction():
        for member in told:
            if isinstance(member, Alert):
                database.put("told_alerts", {"receiver": receiver, "alert_id": member.alert_id})
            else:
                database.put("told_suspects", {"receiver": receiver, "device": member.device, "party": member.party})
        _unqueue(database, receiver, {each.alert_id for each in told if isinstance(each, Alert)})


def _key_of(member: Member) -> int | tuple[str, str]:
    return member.alert_id if isinstance(member, Alert) else (member.device, member.party)


def _unqueue(database: SiteDatabase, receiver: str, alert_ids: set[int]) -> None:
    if alert_ids:
        database.run(f"DELETE FROM outbox WHERE receiver = ? AND alert_id IN {sql_list(alert_ids)}", receiver)


def notices_owed_to(database: SiteDatabase, receiver: str) -> list[Notice]:
    told_id = max(database.values("SELECT told_notice_id FROM receivers WHERE receiver = ?", receiver), default=0)
    return [each for each in records.read_notices(database) if each.kind in REACH_KINDS and each.notice_id > told_id]


def settle_notices(database: SiteDatabase, receiver: str, last_id: int) -> None:
    if last_id:
        database.run("UPDATE receivers SET told_notice_id = ? WHERE receiver = ?", last_id, receiver)


def note_attempt(database: SiteDatabase, receiver: str, has_failed: bool) -> None:
    database.run("UPDATE receivers SET is_failing = ?1 WHERE receiver = ?2 AND is_failing <> ?1", has_failed, receiver)
