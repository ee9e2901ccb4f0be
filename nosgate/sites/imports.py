"""One import: read the new files, judge them with the site's memory, and look for leads. Dagster calls the three steps."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from nosgate.basics.clock import DAY_US, format_time
from nosgate.basics.errors import InputError, NosgateError
from nosgate.live.intake import UNSET_US
from nosgate.readers.paths import InputFile
from nosgate.readers.tally import written_us
from nosgate.sites import checks, records
from nosgate.sites.coverage import was_judged
from nosgate.sites.expiry import opened_for_writing
from nosgate.sites.inputs import Reading, Source, read_new, sort_out
from nosgate.sites.journal import Journal
from nosgate.sites.memory import Memory, SiteSettings, require_same_kind
from nosgate.sites.notify import Notifier, receivers_of
from nosgate.sites.review import review
from nosgate.sites.tickets import Ticket, refuse_if_watched
from nosgate.stages.plan import code_version
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase

_MOST_NAMED_FILES = 3


class Refused(InputError):
    """The input does not belong in the site. That says nothing about the site's health."""


class Import:
    """Enter it, and if it `has_work`, call `read`, `judge` and `review`. Each returns the checks that it passed."""

    def __init__(self, ticket: Ticket, list_files: Callable[[], list[InputFile]], given: Mapping[str, Any]) -> None:
        self.site, self.ticket, self._list_files, self._given = ticket.site, ticket, list_files, given
        self.chosen = SiteSettings.of(self.site, given)
        self._receivers = receivers_of(self.chosen.settings)
        self._stack = contextlib.ExitStack()
        self.reading = Reading([])
        self.entry: Document = {}  # its row of `imports`, once it has one
        self.changed_alert_ids: list[int] = []
        self.remarks: list[str] = []
        self.warnings: list[str] = []
        self._checks: list[Document] = []

    def __enter__(self) -> Self:
        refuse_if_watched(self.site)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.ticket.taken())
            self.has_work = bool(self._list_sources())
            if not (self.has_work or self.site.exists):
                raise InputError("There is no file with anything in it, so the site cannot begin.")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()
        if self._receivers and self.site.exists:
            with contextlib.suppress(OSError), SiteDatabase(self.site) as database, Notifier(database, self._receivers):
                pass  # it sends what the outbox holds as it ends

    def read(self) -> list[Document]:
        with self._noting_failure():
            reading = self.reading = read_new(self._list_sources, self.chosen.settings.input, self.ticket.folder)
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
        with self._noting_failure():
            database = self._database = self._stack.enter_context(opened_for_writing(self.site))
            if spool:
                require_same_kind(database, self.reading.tally.is_log, Refused)
            self.chosen = SiteSettings.of(self.site, self._given)  # another import may have changed them meanwhile
            return self._judge(Journal(database, Memory.of_site(database, self.chosen), self._new_entry(), self._keys))

    def review(self) -> list[Document]:
        with self._noting_failure():
            return checks.validated("leads", checks.lead_facts(review(self._database))) if self.entry else []

    def alerts(self) -> list[Document]:
        """Those that it raised, and those of earlier imports that went on in it."""
        with SiteDatabase(self.site, only_reads=True) as database:
            return records.read_alerts(database, "alert_id IN (SELECT value FROM json_each(?))", self.changed_alert_ids)

    @property
    def _keys(self) -> list[str]:
        return [receiver.key for receiver in self._receivers]

    def _list_sources(self) -> list[Source]:
        self.listing = sort_out(self.site, self._list_files())
        return self.listing.new

    def _new_entry(self) -> Document:
        before = self._database.fact("state", {})
        trail = {
            "files": [source.described() for source in self.reading.used],
            "state_before": before.get("sha256"),
            "settings": self.chosen.given,
            "code_version": code_version(),
        }
        return {"partition_key": self.ticket.partition_key, "state_before": before.get("file"), "trail": trail}

    def _judge(self, journal: Journal) -> list[Document]:
        closed_us, stored_us = journal.memory.closed_us, self._last_times_of_alerts(journal.memory.closed_us)
        too_old = self._too_old(closed_us)
        self._feed(journal, closed_us)
        if not journal.entry["new_rows"] and not self.reading.new_names:
            self._add_nothing(too_old, closed_us)
            return []
        self.warnings += [self._too_old_text(too_old, closed_us)] if too_old else []
        journal.record(journal.look_ahead())
        journal.write_parts()
        passed = checks.validated("alerts", checks.alert_facts(journal, closed_us))
        journal.entry["trail"] |= {"checks_passed": len(self._checks) + len(passed)}
        if not journal.new_alert_ids:  # the state before it is kept only so that its alerts can be audited
            journal.entry["state_before"] = None
        changed = [key for key, alert in journal.alerts.items() if alert["last_us"] != stored_us.get(key)]
        journal.commit(also=lambda: self._store_files(too_old))
        self.entry, self.changed_alert_ids = journal.entry, changed
        self.remarks += journal.memory.changes
        journal.tidy()
        return passed

    def _feed(self, journal: Journal, closed_us: int) -> None:
        memory, entry = journal.memory, journal.entry
        muted, relearnt = journal.follow_owner()
        journal.record(muted)
        self.remarks += [f"{device} learns afresh from here on." for device in relearnt]
        entry["trail"] |= {"mutes": records.read_mutes(self._database), "relearnt": memory.relearnt}
        journal.spans_us = list(self.reading.tally.spans_us.values())
        for chunk, new_rows, decisions in self.reading.feed(memory.watcher):
            journal.record(decisions)
            if new_rows:
                times_us = written_us(chunk)
                journal.note_traffic(times_us[times_us >= closed_us], new_rows)

    def _last_times_of_alerts(self, closed_us: int) -> dict[int, int]:
        """Those that the coming traffic may continue, or judge again."""
        rows = self._database.rows("SELECT alert_id, last_us FROM alerts WHERE end_us >= ?", closed_us - DAY_US)
        return {row["alert_id"]: row["last_us"] for row in rows}

    def _too_old(self, closed_us: int) -> list[Source]:
        """The files with traffic from before `closed_us` that the site has never judged."""
        spans_us = self.reading.tally.spans_us
        main_from_us = self.reading.spool.main_span_us()[0] if self.reading.spool else 0
        old = {name: (max(span[0], main_from_us), min(span[1], closed_us)) for name, span in spans_us.items()}
        names = {name for name, span in old.items() if span[0] < closed_us and not was_judged(self._database, *span)}
        return [source for source in self.reading.sources if source.file.name in names]

    def _too_old_text(self, sources: list[Source], closed_us: int) -> str:
        names = ", ".join(source.file.name for source in sources[:_MOST_NAMED_FILES])
        more = f" and {len(sources) - _MOST_NAMED_FILES:,} more" if len(sources) > _MOST_NAMED_FILES else ""
        return (
            f"{names}{more}: the traffic from before {format_time(closed_us)} UTC was not added. The site has already "
            "gone past that time, and cannot go back. To judge older traffic, give it to `nosgate analyze` without "
            "--site, or begin another site with it."
        )

    def _add_nothing(self, too_old: list[Source], closed_us: int) -> None:
        if any(not source.file.is_from_folder for source in too_old):
            raise Refused(f"{self._too_old_text(too_old, closed_us)} The site is unchanged.")
        if too_old:
            self.warnings.append(self._too_old_text(too_old, closed_us))
        elif self.reading.spool:
            self.remarks.append("All of this traffic lies in time that the site has already judged.")
        with self._database.transaction():
            self._store_files(too_old)

    def _store_files(self, too_old: list[Source]) -> None:
        seen_us = records.newest_us(self._database) or 0
        for source in self.reading.sources:
            if source.row:
                self._database.put("files", source.row | {"is_refused": source in too_old, "seen_us": seen_us})
        if self.reading.spool:
            self._database.set_facts(is_log=self.reading.tally.is_log)

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """So that `status` can say why an import that nobody watches has failed."""
        try:
            yield
        except (NosgateError, OSError) as error:
            if self.site.exists and not isinstance(error, Refused):
                with contextlib.suppress(NosgateError, OSError), SiteDatabase(self.site) as database:
                    database.set_facts(failure={"at_us": time.time_ns() // 1000, "message": str(error)})
            raise
