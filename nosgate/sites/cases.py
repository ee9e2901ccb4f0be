"""Keep a site's cases, and read them. Like `records.py` it loads no large library."""

from collections.abc import Iterable, Mapping, Sequence

from nosgate.model.alerts import Alert
from nosgate.model.cases import RELATED_WITHIN_US, CaseBook, Member, behaviour_of
from nosgate.model.leads import Lead
from nosgate.model.mutes import covering
from nosgate.model.stories import Case, Chronicle, Extent, Prelude, topic_of
from nosgate.sites import records
from nosgate.store.site_database import SiteDatabase, sql_list


def file_alerts(database: SiteDatabase) -> None:
    """Give a case to the alerts that have none. Inside a transaction."""
    if database.values("SELECT 1 FROM alerts WHERE case_id IS NULL LIMIT 1"):
        _file(database, [lead for lead in records.read_leads(database) if lead.is_suspect])


def file_suspects(database: SiteDatabase, suspects: Sequence[Lead], extents: Mapping[str, Extent]) -> None:
    """Store what a review has found, and set the suspects' `case_id`. Inside a transaction.

    A suspect that is found again keeps its case, and the beginning that the days of an earlier review showed.
    """
    extents = dict(extents)
    for suspect in suspects:
        stored = database.row("SELECT * FROM extents WHERE topic = ?", topic := topic_of(suspect))
        is_again = stored and suspect.began_us - stored["last_us"] <= RELATED_WITHIN_US
        suspect.case_id = stored["case_id"] if stored and is_again else None
        if stored and not is_again:  # it has come back, which is news
            database.run("DELETE FROM told_suspects WHERE device = ? AND party = ?", suspect.device, suspect.party)
        if stored and is_again and stored["looked_from_us"] < extents[topic].looked_from_us:
            extents[topic] = extents[topic]._replace(
                began_us=stored["began_us"], looked_from_us=stored["looked_from_us"]
            )
    _file(database, suspects)
    case_ids = {topic_of(suspect): suspect.case_id for suspect in suspects}
    for topic, extent in extents.items():
        # The traffic by which an alert began earlier may have left the days that are looked over.
        earliest = {} if topic in case_ids else {"began_us": "min(began_us, excluded.began_us)"}
        database.put("extents", {"topic": topic, "case_id": case_ids.get(topic), **extent._asdict()}, **earliest)


def _file(database: SiteDatabase, suspects: Sequence[Lead]) -> None:
    alerts = records.read_alerts(database, "case_id IS NULL")
    new: list[Member] = [*alerts, *(each for each in suspects if each.case_id is None)]
    if not new:
        return
    since_us, devices = min(each.began_us for each in new) - RELATED_WITHIN_US, {each.device or "" for each in new}
    of_them = f"case_id IS NOT NULL AND last_us >= ? AND coalesce(device, '') IN {sql_list(devices)}"
    members: list[Member] = [*records.read_alerts(database, of_them, since_us), *alerts, *suspects]
    mutes, now_us = records.read_mutes(database), records.pulse_of(database).clock_us
    CaseBook(next_case_id(database)).enter_all(
        (each, getattr(each, "is_muted", False) or bool(covering(mutes, each.device, behaviour_of(each), now_us)))
        for each in members
    )
    for alert in alerts:
        database.run("UPDATE alerts SET case_id = ? WHERE alert_id = ?", alert.case_id, alert.alert_id)


def next_case_id(database: SiteDatabase) -> int:
    """Neither table loses a row, so no id is given twice."""
    latest = [database.values(f"SELECT coalesce(max(case_id), -1) FROM {table}")[0] for table in ("alerts", "extents")]
    return int(max(latest)) + 1


def store_preludes(database: SiteDatabase, case_ids: Iterable[int], preludes: Iterable[Prelude]) -> None:
    """In place of those that these cases had. Inside a transaction."""
    database.run(f"DELETE FROM preludes WHERE case_id IN {sql_list(case_ids)}")
    for prelude in preludes:
        database.put("preludes", prelude._asdict())


def chronicle_of(database: SiteDatabase, members: Sequence[Member], has_stopped: bool = True) -> Chronicle:
    """With what is known of these."""
    topics, case_ids = map(topic_of, members), {each.case_id for each in members if each.case_id is not None}
    extents = database.rows(f"SELECT * FROM extents WHERE topic IN {sql_list(topics)}")
    preludes = database.rows(f"SELECT * FROM preludes WHERE case_id IN {sql_list(case_ids)} ORDER BY rowid")
    return Chronicle(
        first_us=database.values("SELECT min(first_us) FROM devices")[0] or 0,
        end_us=records.pulse_of(database).clock_us,
        reviewed_us=database.fact("reviewed_us", 0),
        gaps=records.read_gaps(database),
        extents={row["topic"]: Extent(*map(row.__getitem__, Extent._fields)) for row in extents},
        preludes=[Prelude(**row) for row in preludes],
        is_site=True,
        has_stopped=has_stopped,
    )


def read_cases(database: SiteDatabase, case_ids: Iterable[int | None], has_stopped: bool = True) -> list[Case]:
    """Whole, but for what is muted now."""
    wanted = {case_id for case_id in case_ids if case_id is not None}
    if not wanted:
        return []
    members: list[Member] = [*unmuted_alerts(database, f"case_id IN {sql_list(wanted)}")]
    members += [suspect for suspect in records.read_suspects(database) if suspect.case_id in wanted]
    return chronicle_of(database, members, has_stopped).cases(members)


def unmuted_alerts(database: SiteDatabase, condition: str) -> list[Alert]:
    mutes, now_us = records.read_mutes(database), records.pulse_of(database).clock_us
    alerts = records.read_alerts(database, condition)
    return [alert for alert in alerts if not (alert.is_muted or records.is_covered(alert, mutes, now_us))]
