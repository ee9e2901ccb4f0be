"""One import: read the new files, judge them with the site's memory, and look for leads. Dagster calls the three steps."""

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from nosgate.basics.clock import DAY_US, format_time
from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.engine.intake.clock import UNSET_US
from nosgate.model.alerts import Alert
from nosgate.model.reasons import GIVEN, STRAY_TIME
from nosgate.read.list_files import ListFiles
from nosgate.read.paths import InputFile, listed
from nosgate.sites import checks, records
from nosgate.sites.expiry import opened_for_writing
from nosgate.sites.failures import noting_failure
from nosgate.sites.inputs import GivenFile, Reading, read_new, sort_out
from nosgate.sites.journal import ImportRow, Journal
from nosgate.sites.memory import Memory, SiteSettings, require_same_kind
from nosgate.sites.notify import receivers_of, register, send_outbox
from nosgate.sites.review import review
from nosgate.sites.stored_days import StoredDays, unchecked
from nosgate.sites.tickets import Ticket, refuse_if_watched
from nosgate.stages.plan import code_version
from nosgate.stages.sources import describe_file
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase, sql_list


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
        self._lists = ListFiles(self.chosen.settings.indicators.files)
        self._checks: list[Document] = []

    def __enter__(self) -> Self:
        refuse_if_watched(self.site)
        with contextlib.ExitStack() as stack:
            stack.enter_context(noting_failure(self.site))
            stack.enter_context(self.ticket.taken())
            self.warnings += self.chosen.warnings_of(self._lists)
            self.has_work = bool(self._list_sources()) or self._has_new_lists()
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
        spools = self.reading.spools
        first_us = max(self.reading.tally.first_us or 0, spools[0].main_span_us()[0]) if spools else UNSET_US
        self._stack.enter_context(self.ticket.turn(first_us))
        database = self._database = self._stack.enter_context(opened_for_writing(self.site))
        if spools:
            require_same_kind(database, self.reading.tally.is_log)
        self.chosen = SiteSettings.of(self.site, self._given)  # another import may have changed them meanwhile
        self.warnings += self.chosen.database_faults() + register(database, self._receivers)
        return self._judge(Journal(database, Memory.of_site(database, self.chosen), self._new_entry()))

    def review(self) -> list[Document]:
        passed: list[Document] = []
        if self.entry:
            review(self._database, lambda leads: passed.extend(checks.validated("leads", checks.lead_facts(leads))))
        return passed

    def alerts(self) -> list[Alert]:
        """Those that it raised, and those of earlier imports that went on in it."""
        with SiteDatabase(self.site, survives_full_disk=True) as database:
            return records.read_alerts(database, f"alert_id IN {sql_list(self.changed_alert_ids)}")

    def _has_new_lists(self) -> bool:
        if not (self._lists.lists and self.site.exists):
            return False
        with SiteDatabase(self.site) as database:
            return bool(unchecked(self._lists, database.fact("lists", {})))

    def _list_sources(self) -> list[GivenFile]:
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
        self._give_lists(journal)
        given, stored_days = self._feed(journal), StoredDays(self._database, journal.engine)
        if not (entry.new_rows or self.reading.new_names or (stored_days.are_due and journal.engine.newest_us)):
            return self._add_nothing(journal, given)
        journal.record(journal.preview())
        with journal.deciding() as decisions:  # last, so that an audit finds the other alerts under the same ids
            stored_days.check(decisions)
        journal.write_parts()
        facts = [*checks.alert_facts(journal), *checks.account_facts(self.reading.tally.given, given, journal)]
        passed = checks.validated("alerts", facts)
        entry.trail["checks_passed"] = len(self._checks) + len(passed)
        if not journal.news.new_alert_ids:  # the state before it is kept only so that its alerts can be audited
            entry.kept_state_file = None
        changed = [key for key, alert in journal.news.alerts.items() if alert.last_us != stored_last_us.get(key)]
        journal.commit(self.reading.tally.spans_us.values(), self._store_files, stored_days.store)
        self.entry, self.changed_alert_ids = entry, changed
        self.remarks += journal.memory.changes
        journal.tidy()
        return passed

    def _feed(self, journal: Journal) -> int:
        """Returns how many records the engine has counted as given."""
        engine = journal.engine
        muted, journal.entry.trail["corrections"] = journal.follow_owner()
        journal.record(muted)
        self.remarks += records.relearnt_texts(self._database, journal.memory.relearnt)
        given_before, offset_us = engine.account.records_of(GIVEN), engine.clock.offset_us
        self._give_names(journal)
        self.reading.feed(journal)
        if "alerts.profiles" in self.chosen.changed:
            self.warnings += engine.given_profiles.unmatched
        if engine.clock.offset_us != offset_us:
            self.warnings.append(
                "Some of this traffic is new to the site, and older than what it had last. It was judged with all that "
                "the site has learnt. If you gave the files in order, check the clock that dates them."
            )
        if journal.entry.new_rows and len(waiting := engine.log_intake.waiting):
            self.warnings.append(
                f"The last rows, from {format_time(waiting['ts_us'][0].as_py())} UTC on, are dated far ahead of the "
                "rest. They are judged only if later traffic keeps to that time."
            )
        if strays := engine.account.counts.get(STRAY_TIME):
            self.warnings.append(
                f"Stray times: {counted(strays.records, 'record' if self.reading.tally.is_log else 'packet')} from "
                f"{format_time(strays.first_us)} UTC on lay far from the rest, as by a wrong clock, and went unjudged."
            )
        return engine.account.records_of(GIVEN) - given_before

    def _give_lists(self, journal: Journal) -> None:
        listings = journal.engine.listings
        if listings.files.patterns == self._lists.patterns:
            listings.files = self._lists
        else:  # another import has changed the setting meanwhile
            self.warnings += self.chosen.warnings_of(listings.files)
        journal.entry.trail["lists"] = {each.name: each.version for each in listings.files.lists}

    def _give_names(self, journal: Journal) -> None:
        files, described = listed(self.chosen.settings.names.files), []
        for file in files.files:
            with contextlib.suppress(InputError):  # the reader says so
                described += [describe_file(file.name)] if Path(file.name).is_file() else []
        if reader := self.reading.give_names(journal.engine, files):
            self.warnings += self.chosen.tolerated("names.files", reader.faults) + reader.warnings
            journal.entry.trail["name_files"] = described

    def _add_nothing(self, journal: Journal, given: int) -> list[Document]:
        if self.reading.spools:
            self.remarks.append("The site has had all of this traffic before.")
        passed = (
            checks.validated("alerts", checks.account_facts(self.reading.tally.given, given, journal)) if given else []
        )
        if given:
            journal.preview()  # for the account of what the engine still holds
        with self._database.transaction():
            self._store_files()
            if given:
                journal.store_account()
        return passed

    def _store_files(self) -> None:
        seen_us, used = records.pulse_of(self._database).newest_us or 0, {each.file for each in self.reading.used}
        for source in (*self.reading.sources, *self.reading.unreadable):
            if source.row:
                self._database.put("files", source.row | {"is_added": source.file in used, "seen_us": seen_us})
        if self.reading.spools:
            self._database.set_facts(is_log=self.reading.tally.is_log)
