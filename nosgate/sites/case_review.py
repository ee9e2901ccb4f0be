"""The part of a review that is about cases: whom the suspects join, how far each member reaches, and what led up to it."""

from collections.abc import Mapping

import duckdb

from nosgate.basics.clock import MINUTE_US
from nosgate.model.cases import is_listed, peers_of
from nosgate.model.leads import Lead
from nosgate.model.stories import Case, topic_of
from nosgate.review.period import USUAL_US, Period
from nosgate.review.preludes import PRELUDE_US, Opening, preludes_of
from nosgate.sites import cases, records
from nosgate.store.site_database import SiteDatabase


def reopen_latest_import(database: SiteDatabase, period: Period) -> None:
    """Nobody has been told of its alerts yet, so they can be filed anew, together with the suspects that join them."""
    if not records.pulse_of(database).is_stream and database.fact("reviewed_us", 0) < period.end_us:
        latest = "SELECT max(import_id) FROM imports"
        of_files = f"SELECT import_id FROM imports WHERE import_id = ({latest}) AND partition_key IS NOT NULL"
        database.run(f"UPDATE alerts SET case_id = NULL WHERE import_id IN ({of_files})")


def renew_preludes(
    database: SiteDatabase, connection: duckdb.DuckDBPyConnection, period: Period, on_port_us: Mapping[str, int]
) -> None:
    """Of the cases that have enough of the period before them to tell which peers were new."""
    case_ids = database.values("SELECT case_id FROM alerts WHERE end_us >= ?", period.first_us)
    case_ids += [suspect.case_id for suspect in records.read_suspects(database)]
    is_whole = period.first_us < (database.fact("covered", [0])[0] + 1) * MINUTE_US
    since_us = period.first_us + (0 if is_whole else USUAL_US + PRELUDE_US)
    found = [
        case
        for case in cases.read_cases(database, case_ids)
        if case.opening.began_us >= since_us and case.members[0].device
    ]
    openings = {case.case_id: _opening(case, on_port_us) for case in found}
    preludes = preludes_of(connection, list(openings.values()), period.first_us)
    peers, began_us = {(each.case_id, peer) for each, peer in preludes}, {}
    with database.transaction():
        for case in found:
            first, began_us[case.case_id] = case.members[0], openings[case.case_id].began_us
            if isinstance(first, Lead) and (case.case_id, first.peer_ip) in peers:
                database.run("UPDATE extents SET began_us = ? WHERE topic = ?", began_us[case.case_id], topic_of(first))
            elif isinstance(first, Lead):
                began_us[case.case_id] = case.opening.began_us
        cases.store_preludes(
            database, openings, (each for each, _ in preludes if each.began_us < began_us[each.case_id])
        )


def _opening(case: Case, on_port_us: Mapping[str, int]) -> Opening:
    """A bot often comes from the server that then commands it. Its channel begins only with the first call to that port."""
    chapters = [each for each in case.chapters if each.member and not is_listed(each.member)] or [case.opening]
    first, began_us = case.members[0], chapters[0].began_us
    if isinstance(first, Lead) and 0 < (later_us := on_port_us.get(topic_of(first), 0) - began_us) < PRELUDE_US:
        began_us = min([began_us + later_us, *(each.began_us for each in chapters[1:])])
    peers = set[str]().union(*map(peers_of, case.members))
    return Opening(case.case_id, first.device or "", first.device_ip, began_us, peers)
