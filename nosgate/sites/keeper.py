"""Keep a running `watch` in its site: store what it decides, and pass on what the owner asks."""

import contextlib
import logging
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nosgate.basics.errors import InputError
from nosgate.enforce.gates import GateEvent
from nosgate.engine.decisions import Decisions
from nosgate.live.keeper import Keeper
from nosgate.live.sources.base import Source
from nosgate.model.alerts import Alert
from nosgate.model.mutes import Behaviour
from nosgate.sites.damage import DamagedDetail
from nosgate.sites.expiry import opened_for_writing, sweep
from nosgate.sites.failures import forget_failure
from nosgate.sites.journal import ImportRow, Journal
from nosgate.sites.lookout import WatchLookout
from nosgate.sites.memory import Memory, SiteSettings, require_same_kind
from nosgate.sites.notify import register
from nosgate.sites.records import mute_command, pulse_of, relearnt_texts
from nosgate.sites.stored_days import StoredDays
from nosgate.sites.troubles import ENFORCEMENT, INPUT, LISTS, NAMES, STORAGE
from nosgate.store.partition import data_folder
from nosgate.store.site import Site, held
from nosgate.store.site_database import SiteDatabase

# A new alert is stored before anyone is told of it. Lesser news waits this long, to spare a gateway's flash memory.
_NEWS_EVERY_S = 5
_REVIEW_EVERY_S = 3600
_STORED_DAYS_S = 0.25  # of each second, while they are held against a changed list
_NOT_ENFORCED = "Gates are not enforced, and `watch` keeps trying."
_WITHOUT_ROOM = (
    "Watching goes on, and the alerts are stored and sent once there is room. Connections are not kept meanwhile."
)
log = logging.getLogger("nosgate")


class SiteKeeper(Keeper):
    def __init__(self, journal: Journal, lookout: WatchLookout, source: Source) -> None:
        super().__init__(journal.engine)
        self.journal, self._lookout, self._site, self._source = journal, lookout, journal.database.site, source
        self.site_name = self._site.name
        self._is_log, self._has_news, self._is_failing = source.is_log, False, False
        self._found_states = [path.name for path in self._site.state_folder.glob("*")]
        self._tried_at = self._beaten_at = -float("inf")
        self._reviewed_at = time.monotonic()
        self._stored_devices = len(self.engine.roster.known)
        self._stored_days = StoredDays(journal.database, self.engine)
        self._review: subprocess.Popen[bytes] | None = None

    def record(self, decisions: Decisions, gate_events: Sequence[GateEvent]) -> None:
        journal = self.journal
        self._lookout.report(ENFORCEMENT, self.enforcement_fault and f"{_NOT_ENFORCED} {self.enforcement_fault}")
        journal.note_gates({event.alert.alert_id: event.action for event in gate_events})
        for progress in decisions.progress:
            journal.note_traffic(progress["start_us"].to_numpy())
        with self._going_on():
            journal.record(decisions)
        if decisions.alerts:
            self.try_to_save()
        elif gate_events or decisions.ended:
            self._beat()

    def annotated(self, alert: Alert) -> Alert:
        name, case_id = alert.device_name, None  # the engine knows no suspects, so its case is not the site's
        with self._going_on():
            names = self.journal.database.values("SELECT device_name FROM devices WHERE device = ?", alert.device)
            name = next(filter(None, names), name)
            case_ids = self.journal.database.values("SELECT case_id FROM alerts WHERE alert_id = ?", alert.alert_id)
            case_id = next(iter(case_ids), None)
        command = mute_command(self._site, Behaviour.of(alert))
        return replace(alert, device_name=name, case_id=case_id, mute_command=command)

    def attend(self) -> Decisions:
        decisions, now = super().attend(), time.monotonic()
        with self._going_on():
            followed = len(self.journal.memory.relearnt)
            profiles = self.engine.given_profiles.by_command
            decisions = self.journal.follow_owner()[0]
            self._has_news |= profiles != self.engine.given_profiles.by_command
            if relearnt := self.journal.memory.relearnt[followed:]:
                log.info("%s", " ".join(relearnt_texts(self.journal.database, relearnt)))
            self._has_news |= bool(relearnt) or len(self.engine.roster.known) != self._stored_devices
        if self._has_news and now - self._tried_at > _NEWS_EVERY_S:
            self.try_to_save()
        elif now - self._beaten_at > _NEWS_EVERY_S:
            self._beat()
        if self._review and self._review.poll() == 0:
            self._review = None
            self._lookout.notifier.wake()  # for the suspects that it found
        if now - self._reviewed_at > _REVIEW_EVERY_S and not self._is_reviewing:
            self._start_review()
        self._check_stored_days(decisions, _STORED_DAYS_S)  # after any save, which must not find its alerts unrecorded
        self._report_input()
        self._lookout.start()  # only now, since until the first beat the database describes the run before
        return decisions

    def preview(self) -> Decisions:
        if not self._is_log:  # a recording has paused. Records are previewed every few seconds.
            self._has_news, self._tried_at = True, -float("inf")
        return self.journal.preview()

    def conclude(self) -> Decisions:
        decisions = self.preview()
        if self._stored_days.have_begun and not self.was_told_to_stop:  # or else the next run does it
            self._check_stored_days(decisions, float("inf"))
        return decisions

    def save(self) -> None:
        self._tried_at, self._has_news = time.monotonic(), True
        self._report_input()
        if self.engine.newest_us is None:
            return
        if not self._is_reviewing:
            self._tidy()
        entry, had_alerts = self.journal.entry, bool(self.journal.news.new_alert_ids)
        entry.new_rows = self.engine.census.rows
        # A stream is one input, from its first traffic on.
        spans_us = [(entry.first_us or 0, entry.last_us or 0)]
        self.journal.commit(
            spans_us, lambda: self.journal.database.set_facts(is_log=self._is_log), self._stored_days.store
        )
        self._has_news, self._stored_devices = False, len(self.engine.roster.known)
        if self._is_failing:
            log.info("The site can be written again.")
        self._is_failing = False
        self._lookout.report(STORAGE, None)
        if had_alerts:
            self._lookout.notifier.wake()

    def try_to_save(self) -> None:
        with self._going_on():
            self.save()

    def finish(self, has_input_ended: bool) -> None:
        """After a signal it leaves out the review, so that a service stops at once."""
        self.stop_review()
        if has_input_ended:
            from nosgate.sites.review import review  # DuckDB would take memory for as long as `watch` runs

            try:
                review(self.journal.database)
            except DamagedDetail as error:
                log.warning("warning: the leads and notices were not renewed. %s", error)

    def stop_review(self) -> None:
        if self._review:
            self._review.kill()
            self._review.wait()

    def _report_input(self) -> None:
        self._lookout.report(INPUT, self.input_fault, was_tried=self._source.tally.packets > 0)
        self._lookout.report(NAMES, self.names_fault)
        self._lookout.report(LISTS, next(iter(self.engine.listings.files.faults), None))

    def _check_stored_days(self, decisions: Decisions, most_s: float) -> None:
        if self._stored_days.are_due:
            with self._going_on():
                if not self._stored_days.have_begun and self.journal.entry.first_us:
                    self.save()  # so that the latest rows are among them
                self._stored_days.check(decisions, most_s)

    def _tidy(self) -> None:
        if self.journal.entry.import_id:
            self.journal.tidy()
        else:  # no save of this run has replaced the states that it found
            sweep(self.journal.database, [*self._found_states, *(part["name"] for part in self.journal.news.parts)])

    @property
    def _is_reviewing(self) -> bool:
        return self._review is not None and self._review.poll() is None

    def _start_review(self) -> None:
        if self._review and self._review.returncode:
            log.warning("warning: the last look for leads and notices failed. It is tried again every hour.")
        command = [sys.executable, "-P", "-m", "nosgate.sites.review", str(self._site.data), self._site.name]
        self._reviewed_at, nothing = time.monotonic(), subprocess.DEVNULL
        with contextlib.suppress(OSError):
            self._review = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)

    def _beat(self) -> None:
        self._beaten_at = time.monotonic()
        with self._going_on():
            self.journal.beat()

    @contextlib.contextmanager
    def _going_on(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"cannot be written ({error.strerror or error})."
            if not self._is_failing:
                log.warning("warning: the site %s %s", cause, _WITHOUT_ROOM)
                self._lookout.report(STORAGE, f"The site {cause} Check that its disk has room. {_WITHOUT_ROOM}")
            self._is_failing = self._has_news = True


@contextlib.contextmanager
def keeping(site: Site, given: Mapping[str, Any], source: Source, is_enforcing: bool) -> Iterator[SiteKeeper]:
    """Holds the site for one run of `watch`."""
    lookout = WatchLookout(site, given)
    data_folder(site.data, create=True)
    with contextlib.ExitStack() as stack:
        _lock(site, stack)
        stack.callback(lookout.close)
        try:
            keeper = _keeper(lookout, given, source, is_enforcing, stack)
        except Exception as error:
            if not source.tally.packets:  # or else this is a reload, after which the earlier settings hold
                _report_the_end(lookout, source, str(error))
            raise
        try:
            yield keeper
        except Exception as error:
            _report_the_end(lookout, source, str(error))
            raise
        if source.has_ended and not keeper.was_told_to_stop:  # Ctrl-C ends the capture's command too
            cause = f"The capture on {source.name} has ended. Check the command that feeds it, and start both again."
            _report_the_end(lookout, source, cause)


def _keeper(
    lookout: WatchLookout, given: Mapping[str, Any], source: Source, is_enforcing: bool, stack: contextlib.ExitStack
) -> SiteKeeper:
    site = lookout.site
    database = stack.enter_context(opened_for_writing(site))
    require_same_kind(database, source.is_log)
    memory = Memory.of_site(database, chosen := SiteSettings.of(site, given))
    chosen.warnings_of(memory.engine.listings.files)  # the keeper tells them
    for warning in chosen.database_faults() + register(database, lookout.receivers):
        log.warning("warning: %s", warning)
    forget_failure(site)
    before = database.fact("state", {}).get("sha256")
    entry = ImportRow(
        partition_key=None, trail={"stream": source.name, "state_before_sha256": before, "settings": chosen.given}
    )
    keeper = SiteKeeper(Journal(database, memory, entry, is_enforcing), lookout, source)
    stack.callback(keeper.stop_review)
    return keeper


def _report_the_end(lookout: WatchLookout, source: Source, cause: str) -> None:
    """A `watch` that stops unasked is a trouble, unless it was only replaying a recording."""
    if source.is_live if source.tally.packets else _is_fed_by_watch(lookout.site):
        log.warning("warning: `watch` stops, so nothing is being judged from now on.")
        lookout.report(INPUT, f"`watch` has stopped, so nothing is being judged. {cause}")


def _is_fed_by_watch(site: Site) -> bool:
    try:
        with SiteDatabase(site, survives_full_disk=True) as database:
            return pulse_of(database).is_stream
    except (OSError, InputError):
        return True


def _lock(site: Site, stack: contextlib.ExitStack) -> None:
    if site.is_watched:
        raise InputError(f"Another `nosgate watch` feeds the site {site.name!r}. Stop it, or name another site.")
    try:
        stack.enter_context(held(site.lock_path("writer"), waits=False))
    except BlockingIOError:
        log.info("%s: waiting for an import to finish", site)
        stack.enter_context(held(site.lock_path("writer")))
    stack.enter_context(held(site.lock_path("watch")))
