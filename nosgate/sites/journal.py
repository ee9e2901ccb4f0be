"""Collect what a site's engine decides, and store it together with the engine's memory: all of it, or none.

New files are written first, and count only once one transaction has named them. So after a kill or a full disk the
memory and the alerts still agree, and the same traffic can be given again without an alert being lost or repeated.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field

import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.basics.clock import HOUR_US, WINDOW_US, machine_us
from nosgate.engine.decisions import Decisions
from nosgate.engine.engine import Engine
from nosgate.engine.intake.account import Account
from nosgate.model.alerts import Alert
from nosgate.model.reasons import GIVEN, UNEXPLAINED, Count
from nosgate.read.tally import written_us
from nosgate.sites import account, cases, detail, outbox, records
from nosgate.sites.corrections import given_profiles
from nosgate.sites.coverage import Coverage
from nosgate.sites.devices import DeviceNews
from nosgate.sites.expiry import expire, sweep
from nosgate.sites.memory import Memory
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase
from nosgate.tables.sites import TIME_OF_DETAIL

_MOST_HELD_ROWS = 130_000
_FED_ROWS = 140_000  # at a time, since a step takes memory for each
# These are kept in another way, or are worked out when an alert is read.
_NOT_AS_THEY_ARE = {"evidence", "device_name", "is_muted", "gate", "mute_command", "case_id"}
_ALERT_COLUMNS = ["parties", *(each.name for each in Alert.COLUMNS if each.name not in _NOT_AS_THEY_ARE)]


@dataclass(kw_only=True)
class ImportRow:
    """A row of the table `imports`. A run of `watch` has one too."""

    import_id: int | None = None  # None until it is stored
    partition_key: str | None
    added_us: int = field(default_factory=machine_us)
    first_us: int | None = None
    last_us: int | None = None
    new_rows: int = 0
    kept_state_file: str | None = None
    trail: Document


@dataclass
class News:
    """What has happened since the last commit."""

    alerts: dict[int, Alert] = field(default_factory=dict)  # the new and the changed, by id
    new_alert_ids: list[int] = field(default_factory=list)
    gate_actions: dict[int, str] = field(default_factory=dict)
    devices: DeviceNews = field(default_factory=DeviceNews)
    coverage: Coverage = field(default_factory=Coverage)
    parts: list[Document] = field(default_factory=list)  # written, and not named in the database yet
    outdates_provisional_parts: bool = False


class Journal:
    def __init__(self, database: SiteDatabase, memory: Memory, entry: ImportRow, is_enforcing: bool = False) -> None:
        self.database, self.memory, self.entry, self._is_enforcing = database, memory, entry, is_enforcing
        self.engine, self.news = memory.engine, News()
        self._rows, self._provisional_rows = detail.Rows(), detail.Rows()
        self._twin: Engine | None = None  # of the latest preview, unless traffic has come since
        self._last_mute_id = 0  # the engine has heard of those up to this one
        self._stored_pending = account.pending_records(database)
        if not self._stored_pending:  # a state from before the account began may hold packets that it never counted
            for count in memory.engine.pending().counts.values():
                memory.engine.account.add(GIVEN, count)

    def follow_owner(self) -> tuple[Decisions, Document]:
        """Pass the owner's corrections on to the engine. Also returns them, as `Memory.follow` takes them."""
        corrections: Document = {
            "mutes": records.read_mutes(self.database, with_removed=True),
            "profiles": given_profiles(self.database),
            "relearning": self.database.rows("SELECT * FROM relearning"),
            "lifted": self.database.values(
                "SELECT alert_id FROM alerts WHERE end_us > ? AND is_lifted", self.memory.closed_us
            ),
        }
        self._last_mute_id = max((mute.mute_id for mute in corrections["mutes"]), default=0)
        return self.memory.follow(corrections), corrections

    def record(self, decisions: Decisions) -> None:
        """It may write parts, and so raise OSError. Only their rows are lost then."""
        self.news.alerts |= decisions.changed | {alert.alert_id: alert for alert in decisions.ended}
        self.news.new_alert_ids += [alert.alert_id for alert in decisions.alerts]
        self.news.devices.note_decisions(decisions)
        self._take_rows(decisions)

    @contextlib.contextmanager
    def deciding(self) -> Iterator[Decisions]:
        """Decisions for the engine to fill. Their rows are taken as they come, and the rest at the end."""
        decisions = Decisions(spill=self._take_rows)
        yield decisions
        self.record(decisions)

    def feed(self, chunks: Iterable[pa.Table]) -> None:
        """Judge and record the traffic of files."""
        engine, closed_us = self.engine, self.memory.closed_us
        offset_us = engine.clock.offset_us
        engine.intake.resume()
        for chunk in (whole.slice(at, _FED_ROWS) for whole in chunks for at in range(0, len(whole), _FED_ROWS)):
            with self.deciding() as decisions:
                new_rows = engine.feed(chunk, decisions)
            self.entry.new_rows += new_rows
            # A time that the engine does not believe, or a wrong duration, must not count as judged.
            times_us = written_us(chunk)
            is_open = (times_us >= closed_us) | (engine.clock.offset_us != offset_us)
            self.note_traffic(times_us[is_open & (times_us <= (engine.newest_us or 0) + HOUR_US) & (new_rows > 0)])

    def _take_rows(self, decisions: Decisions) -> None:
        if decisions.progress or decisions.sightings:
            self._twin, self._provisional_rows, self.news.outdates_provisional_parts = None, detail.Rows(), True
            self._rows.add(decisions)
            decisions.progress, decisions.sightings = [], []
        if self._rows.count > _MOST_HELD_ROWS:
            self.write_parts()

    def note_gates(self, actions: dict[int, str]) -> None:
        if self._is_enforcing:  # a dry run reports actions too
            self.news.gate_actions |= actions

    def note_traffic(self, times_us: Array) -> None:
        """When there was traffic, by its own clock."""
        if len(times_us):
            self.news.coverage.note(times_us)
            first_us, last_us, entry = int(times_us.min()), int(times_us.max()), self.entry
            entry.first_us, entry.last_us = min(first_us, entry.first_us or first_us), max(last_us, entry.last_us or 0)

    def preview(self) -> Decisions:
        """Judge the traffic whose time has not closed. Its rows are kept as provisional, and the rest is to be recorded."""
        decisions, self._twin = self.engine.preview()
        self._provisional_rows, self.news.outdates_provisional_parts = detail.Rows(), True
        self._provisional_rows.add(decisions)
        for progress in decisions.progress if self.engine.log_intake.is_live else ():
            times_us = progress["start_us"].to_numpy()  # they settle only hours later
            self.note_traffic(times_us[times_us <= self.engine.newest_us])
        decisions.progress, decisions.sightings = [], []
        return decisions

    def write_parts(self) -> None:
        rows, provisional_rows = self._rows, self._provisional_rows
        self._rows, self._provisional_rows = detail.Rows(), detail.Rows()
        self._write(rows, is_provisional=False)
        if provisional_rows.count:
            self.news.parts = [part for part in self.news.parts if not part["is_provisional"]]
            self._write(provisional_rows, is_provisional=True)

    def commit(self, spans_us: Iterable[tuple[int, int]], *also: Callable[[], None]) -> None:
        """`spans_us` are those of the inputs, and `also` run inside the transaction. If it fails, it can be called again."""
        database = self.database
        self.write_parts()
        state, before = self.memory.save(database.site), database.fact("state")
        self.entry.trail["state_after_sha256"] = state["sha256"]
        with database.transaction():
            import_id = self.store(spans_us)
            database.set_facts(state=state, settings=self.memory.chosen.given)
            for step in also:
                step()
        self.entry.import_id, self.news = import_id, News()
        self.engine.account.counts, self._stored_pending = {}, account.pending_records(database)
        if before and before["file"] != self.entry.kept_state_file:
            (database.site.state_folder / before["file"]).unlink(missing_ok=True)

    @property
    def imbalance(self) -> int:
        """How many of the records that were given since the last commit are neither judged nor counted under a reason."""
        engine = self.engine
        given = self._stored_pending + engine.account.records_of(GIVEN)
        return given - engine.account.records - engine.pending().records

    def store_account(self) -> None:
        """Inside a transaction."""
        engine = self.engine
        newest_us = engine.newest_us or machine_us()
        # An import has a check that blocks this. A stream must go on, and says so.
        engine.account.add(UNEXPLAINED, Count(self.imbalance, newest_us, newest_us))
        now_us = max(engine.window * WINDOW_US, newest_us + engine.clock.offset_us)
        account.store(self.database, now_us, engine.account.counts, self._provisional_account().counts)
        account.fold_old_hours(self.database, self._keep_us)

    def _provisional_account(self) -> Account:
        """What the engine still holds: as the latest preview has judged it, unless more has come since."""
        pending = self.engine.pending()
        if self._twin is None:
            return pending
        previewed = self._twin.pending()
        for entry, count in self._twin.account.counts.items():
            previewed.add(entry, count)
        return previewed if previewed.records == pending.records else pending

    def beat(self) -> None:
        """Tell `status` how far the traffic has come, and how the stored alerts have grown."""
        with self.database.transaction(is_durable=False):
            self._store_pulse()
            grown = [alert for key, alert in self.news.alerts.items() if key not in self.news.new_alert_ids]
            self._store_alerts(grown, self.entry.import_id or 0)

    def tidy(self) -> None:
        """Delete the files that nothing names. Those that a join replaces stay until the next time, for their readers."""
        sweep(self.database, [part["name"] for part in self.news.parts])
        with contextlib.suppress(OSError):  # short parts are as good, only slower to read
            detail.join_short_parts(self.database)

    # A capture's journal overrides these two and `_keep`, since it keeps everything.
    @property
    def _keep_us(self) -> int:
        return self.memory.chosen.keep_us

    @property
    def _horizon_us(self) -> int:
        """Detail from before this is not kept. Traffic that is dated in the future deletes nothing early."""
        return max(0, min(self.engine.newest_us or 0, machine_us()) - self._keep_us)

    def store(self, spans_us: Iterable[tuple[int, int]]) -> int:
        """The news, inside a transaction. Returns the import's id."""
        database, memory, news = self.database, self.memory, self.news
        new_id = database.put("imports", asdict(self.entry))
        import_id = self.entry.import_id or new_id
        news.devices.store(database, self._twin or self.engine, self._horizon_us)
        self._store_alerts(news.alerts.values(), import_id)
        outbox.queue(database, [key for key in news.new_alert_ids if not news.alerts[key].is_muted])
        news.coverage.store(database, spans_us)
        if news.outdates_provisional_parts:
            database.run("DELETE FROM parts WHERE is_provisional")
        for part in news.parts:
            database.put("parts", part)
        for request in memory.relearnt:
            database.run("DELETE FROM relearning WHERE request_id = ?", request["request_id"])
        self._store_pulse()
        cases.file_alerts(database)
        database.set_facts(
            partial={"last_us": self.engine.log_intake.partial_us, "one_in": self.engine.log_intake.one_in}
        )
        self.store_account()
        expire(database, self._horizon_us, self._keep_us, import_id)
        return import_id

    def _store_alerts(self, alerts: Iterable[Alert], import_id: int) -> None:
        for alert in alerts:
            row = {name: getattr(alert, name) for name in _ALERT_COLUMNS}
            row |= {"is_muted_by_watcher": alert.is_muted, "import_id": import_id, "marked_by_mute_id": None}
            # `nosgate mute` marks running alerts itself. Keep that mark until the engine has been told of the mute.
            unheard = f"CASE WHEN marked_by_mute_id > {self._last_mute_id:d} THEN marked_by_mute_id END"
            self.database.put("alerts", row, import_id="import_id", marked_by_mute_id=unheard)
            if alert.evidence:
                self.database.put("evidence", {"alert_id": alert.alert_id, "evidence": alert.evidence})
        for alert_id, action in self.news.gate_actions.items():
            self.database.run("UPDATE alerts SET gate = ? WHERE alert_id = ?", action, alert_id)

    def _store_pulse(self) -> None:
        engine, stored = self.engine, records.pulse_of(self.database)
        driver = (self._twin or engine).driver
        # A `watch` that has had no traffic has not yet taken over from the imports.
        has_streamed = engine.census.rows > 0 or stored.is_stream or not stored.at_us
        # On a live link, time passes without packets too. Live records keep alerts open beyond the latest.
        reached_us = 0 if engine.log_intake.is_live else engine.newest_us or 0
        pulse = records.Pulse(
            at_us=machine_us(),
            newest_us=engine.newest_us,
            clock_us=max(reached_us, engine.present_us - engine.clock.offset_us),
            burn_in_end_us=engine.traffic_us(driver.burn_in_end) if driver.has_started else None,
            is_stream=self.entry.partition_key is None and has_streamed,
            is_enforcing=self._is_enforcing,
        )
        self.database.set_facts(pulse=asdict(pulse))

    def _write(self, rows: detail.Rows, is_provisional: bool) -> None:
        tables = rows.tables()
        self.news.devices.note_rows(tables)
        for table, frame in tables.items():
            self._keep(table, frame, is_provisional)

    def _keep(self, table: str, rows: pl.DataFrame, is_provisional: bool) -> None:
        kept = rows.filter(pl.col(TIME_OF_DETAIL[table]) >= self._horizon_us)
        self.news.parts += detail.write_parts(self.database.site, table, kept, is_provisional)
