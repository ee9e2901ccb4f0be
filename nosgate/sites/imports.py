"""One import: read the new files, judge them with the site's memory, and look for leads. Dagster calls the three steps."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, Self

from nosgate.basics.clock import DAY_US, HOUR_US, format_time
from nosgate.basics.errors import InputError
from nosgate.live.intake import UNSET_US
from nosgate.readers.paths import InputFile
from nosgate.readers.tally import written_us
from nosgate.sites import checks, records
from nosgate.sites.coverage import Missed
from nosgate.sites.expiry import opened_for_writing
from nosgate.sites.failures import Refused, noting_failure
from nosgate.sites.inputs import Reading, Source, read_new, sort_out
from nosgate.sites.journal import ImportRow, Journal
from nosgate.sites.memory import Memory, SiteSettings, require_same_kind
from nosgate.sites.notify import receivers_of, register, send_outbox
from nosgate.sites.review import review
from nosgate.sites.tickets import Ticket, refuse_if_watched
from nosgate.stages.plan import code_version
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase

_MOST_NAMED_FILES = 3


class Import:
    """Enter it, and if it `has_work`, call `read`, `judge` and `review`. Each returns the checks that it passed."""

    def __init__(self, ticket: Ticket, list_files: Callable[[], list[InputFile]], given: Mapping[str, Any]) -> None:
        self.site, self.ticket, self._list_files, self._given = ticket.site, ticket, list_files, given
        self.chosen = SiteSettings.of(self.site, given)
        self._receivers = receivers_of(given)
        self._stack = contextlib.ExitStack()
        self.reading = Reading([])
        self.entry: ImportRow | None = None  # once it is stored
        self.changed_alert_ids: list[int] = []
        self.remarks = [] if self.site.exists else ["This begins a new site."]
        self.warnings: list[str] = []
        self.error: Exception | None = None  # of a step. In a run of the UI, Dagster keeps it from `__exit__`.
        self._checks: list[Document] = []

    def __enter__(self) -> Self:
        refuse_if_watched(self.site)
        with contextlib.ExitStack() as stack:
            stack.enter_context(noting_failure(self.site))
            stack.enter_context(self.ticket.taken())
            self.has_work = bool(self._list_sources())
            if not (self.has_work or self.site.exists):
                raise InputError("There is no file with anything in it, so the site cannot begin.")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*((type(self.error), self.error, None) if self.error else error))
        if self._receivers and self.site.exists:
            with contextlib.suppress(OSError):
                send_outbox(self.site, self._receivers)

    def read(self) -> list[Document]:
        reading = self.reading = read_new(self.site, self._list_sources, self.chosen.settings.input, self.ticket.folder)
        self.warnings += reading.tally.warnings
        # A folder that is fed every hour need not have new traffic every hour.
        is_named = not all(source.file.is_from_folder for source in reading.sources) and not reading.name_logs.files
        if reading.no_traffic and (is_named or not self.site.exists):
            raise reading.no_traffic
        self._checks = checks.validated("traffic", checks.traffic_facts(reading))
        return self._checks

    def judge(self) -> list[Document]:
        spool = self.reading.spool
        first_us = max(self.reading.tally.first_us or 0, spool.main_span_us()[0]) if spool else UNSET_US
        self._stack.enter_context(self.ticket.turn(first_us))
        database = self._database = self._stack.enter_context(opened_for_writing(self.site))
        if spool:
            require_same_kind(database, self.reading.tally.is_log)
        self.chosen = SiteSettings.of(self.site, self._given)  # another import may have changed them meanwhile
        self.warnings += register(database, self._receivers)
        return self._judge(Journal(database, Memory.of_site(database, self.chosen), self._new_entry()))

    def review(self) -> list[Document]:
        passed: list[Document] = []
        if self.entry:
            review(self._database, lambda leads: passed.extend(checks.validated("leads", checks.lead_facts(leads))))
        return passed

    def alerts(self) -> list[Document]:
        """Those that it raised, and those of earlier imports that went on in it."""
        with SiteDatabase(self.site, survives_full_disk=True) as database:
            return records.read_alerts(database, "alert_id IN (SELECT value FROM json_each(?))", self.changed_alert_ids)

    def _list_sources(self) -> list[Source]:
        self.listing = sort_out(self.site, self._list_files(), self.chosen.changes_input)
        return self.listing.new

    def _new_entry(self) -> ImportRow:
        before = self._database.fact("state", {})
        trail = {
            "files": [source.described() for source in self.reading.used],
            "state_before_sha256": before.get("sha256"),
            "settings": self.chosen.given,
            "code_version": code_version(),
        }
        return ImportRow(partition_key=self.ticket.partition_key, kept_state_file=before.get("file"), trail=trail)

    def _judge(self, journal: Journal) -> list[Document]:
        entry, closed_us = journal.entry, journal.memory.closed_us
        # The alerts that the coming traffic may continue, or judge again.
        recent = self._database.rows("SELECT alert_id, last_us FROM alerts WHERE end_us >= ?", closed_us - DAY_US)
        stored_last_us = {row["alert_id"]: row["last_us"] for row in recent}
        left_out, why = self._feed(journal, closed_us)
        if not entry.new_rows and not self.reading.new_names:
            self._add_nothing(left_out, why)
            return []
        self.warnings += why
        journal.record(journal.preview())
        journal.write_parts()
        passed = checks.validated("alerts", checks.alert_facts(journal))
        entry.trail["checks_passed"] = len(self._checks) + len(passed)
        if not journal.news.new_alert_ids:  # the state before it is kept only so that its alerts can be audited
            entry.kept_state_file = None
        changed = [key for key, alert in journal.news.alerts.items() if alert["last_us"] != stored_last_us.get(key)]
        journal.commit(self.reading.tally.spans_us.values(), also=lambda: self._store_files(left_out))
        self.entry, self.changed_alert_ids = entry, changed
        self.remarks += journal.memory.changes
        journal.tidy()
        return passed

    def _feed(self, journal: Journal, closed_us: int) -> tuple[list[Source], list[str]]:
        """Returns the files of which some traffic had to be left out, and the sentences that say why."""
        memory, missed = journal.memory, Missed(self._database)
        muted, corrections = journal.follow_owner()
        journal.record(muted)
        self.remarks += records.relearnt_texts(self._database, memory.relearnt)
        end_us = self.reading.believed_until_us(memory.newest_us)
        journal.entry.trail |= {"corrections": corrections, "believed_until_us": end_us}
        for chunk, new_rows, decisions in self.reading.feed(memory.watcher, end_us):
            journal.record(decisions)
            journal.entry.new_rows += new_rows
            times_us = written_us(chunk)
            missed.note(times_us[times_us < closed_us])
            # A log's row with a wrong duration must not make the time up to its end count as judged.
            is_open = (times_us >= closed_us) & (times_us <= chunk["ts_us"][-1].as_py() + HOUR_US)
            journal.note_traffic(times_us[is_open & (new_rows > 0)])

        old = self.reading.sources_with(missed.touches)
        ahead = self.reading.sources_with(lambda _, last_us: last_us >= end_us) if end_us is not None else []
        why = [_too_old_text(old, closed_us)] if old else []
        why += [_too_new_text(ahead, end_us)] if ahead and end_us else []
        return [*old, *ahead], why

    def _add_nothing(self, left_out: list[Source], why: list[str]) -> None:
        if any(not source.file.is_from_folder for source in left_out):
            raise Refused(" ".join([*why, "The site is unchanged."]))
        self.warnings += why
        if self.reading.spool and not why:
            self.remarks.append("All of this traffic lies in time that the site has already judged.")
        with self._database.transaction():
            self._store_files(left_out)

    def _store_files(self, left_out: list[Source]) -> None:
        seen_us, whole = records.newest_us(self._database) or 0, {each.file for each in self.reading.used}
        whole -= {each.file for each in left_out}
        for source in (*self.reading.sources, *self.reading.unreadable):
            if source.row:
                self._database.put("files", source.row | {"is_added": source.file in whole, "seen_us": seen_us})
        if self.reading.spool:
            self._database.set_facts(is_log=self.reading.tally.is_log)


def _too_old_text(sources: list[Source], closed_us: int) -> str:
    return (
        f"{_names(sources)}: some traffic from before {format_time(closed_us)} UTC is new to the site, and was not added. "
        "The site has already gone past that time, and cannot go back. To judge older traffic, give it to "
        "`nosgate analyze` without --site, or begin another site with it."
    )


def _too_new_text(sources: list[Source], end_us: int) -> str:
    return (
        f"{_names(sources)}: the traffic from {format_time(end_us)} UTC on was not added, since it is dated days ahead of "
        "this machine and of the traffic before it. Check the clocks of both machines."
    )


def _names(sources: list[Source]) -> str:
    more = f" and {len(sources) - _MOST_NAMED_FILES:,} more" if len(sources) > _MOST_NAMED_FILES else ""
    return ", ".join(source.file.name for source in sources[:_MOST_NAMED_FILES]) + more
