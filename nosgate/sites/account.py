"""A site's stored account: all that it was given is either judged, or counted under a reason.

Health, the verdict, the console and the messages all learn of losses from `recent_losses`.
"""

from collections.abc import Iterable

from nosgate.basics.clock import DAY_US, HOUR_US
from nosgate.model.reasons import GIVEN, JUDGED, LEAST_LOSS, Count, Loss, loss_of
from nosgate.model.unjudged import RecentLoss, Unjudged
from nosgate.store.site_database import SiteDatabase

_IS_REASON = f"entry NOT IN ('{GIVEN}', '{JUDGED}')"


def recent_losses(database: SiteDatabase) -> list[RecentLoss]:
    """The reasons that may have hidden an attack in the last day of traffic, the largest first."""
    [hour_us] = database.values("SELECT coalesce(max(hour_us), 0) FROM account")
    of_day, lately = _counts(database, hour_us - DAY_US), _counts(database, hour_us - HOUR_US)
    losses = []
    for reason, count in of_day.items():
        if reason not in (GIVEN, JUDGED) and (loss := loss_of(reason)):
            is_much = _is_much(lately, reason, loss)
            if is_much or count.records >= loss.least_records:
                losses.append(RecentLoss(reason, *count, loss.advice, is_much, loss.is_of_unknown_size))
    return sorted(losses, key=lambda each: -each.records)


def totals(database: SiteDatabase) -> dict[str, int]:
    """Since the account began. The first is the sum of the other two."""
    counts = {entry: count.records for entry, count in _counts(database).items()}
    return {GIVEN: counts.pop(GIVEN, 0), JUDGED: counts.pop(JUDGED, 0), "unjudged": sum(counts.values())}


def pending_records(database: SiteDatabase) -> int:
    """How many records the stored engine still holds. Their counts are provisional."""
    return int(database.values("SELECT coalesce(sum(records), 0) FROM account WHERE is_provisional")[0])


def read_unjudged(database: SiteDatabase) -> list[Unjudged]:
    rows = database.rows(
        f"""SELECT entry AS reason, sum(records) AS records, min(first_us) AS first_us, max(last_us) AS last_us
        FROM account WHERE {_IS_REASON} GROUP BY hour_us, entry ORDER BY hour_us, entry"""
    )
    return list(map(Unjudged.of, rows))


def store(database: SiteDatabase, now_us: int, final: dict[str, Count], provisional: dict[str, Count]) -> None:
    """Add the final counts, and replace the provisional ones. `now_us` is by the engine's clock, which never goes back."""
    database.run("DELETE FROM account WHERE is_provisional")
    for is_provisional, counts in ((False, final), (True, provisional)):
        _add(database, now_us // HOUR_US * HOUR_US, is_provisional, counts.items())


def fold_old_hours(database: SiteDatabase, keep_us: int) -> None:
    """The hours that `site.keep` no longer covers become one, so that the account does not grow for ever."""
    [edge_us] = database.values(
        "SELECT coalesce(max(hour_us), 0) - ? FROM account", max(keep_us, DAY_US + HOUR_US) // HOUR_US * HOUR_US
    )
    old = _counts(database, HOUR_US, edge_us)
    database.run("DELETE FROM account WHERE hour_us > 0 AND hour_us < ?", edge_us)
    _add(database, 0, False, old.items())


def _add(database: SiteDatabase, hour_us: int, is_provisional: bool, counts: Iterable[tuple[str, Count]]) -> None:
    for entry, count in counts:
        database.put(
            "account",
            {"hour_us": hour_us, "entry": entry, "is_provisional": is_provisional, **count._asdict()},
            records="records + excluded.records",
            first_us="min(first_us, excluded.first_us)",
            last_us="max(last_us, excluded.last_us)",
        )


def _is_much(counts: dict[str, Count], reason: str, loss: Loss) -> bool:
    given = counts[GIVEN].records if GIVEN in counts else 0
    least = 1 if loss.is_always_much else max(LEAST_LOSS, loss.much_share * given)
    return reason in counts and counts[reason].records >= least


def _counts(database: SiteDatabase, from_us: int = -(2**62), until_us: int = 2**62) -> dict[str, Count]:
    rows = database.rows(
        """SELECT entry, sum(records) AS records, min(first_us) AS first_us, max(last_us) AS last_us
        FROM account WHERE hour_us >= ? AND hour_us < ? GROUP BY entry""",
        from_us,
        until_us,
    )
    return {row.pop("entry"): Count(**row) for row in rows}
