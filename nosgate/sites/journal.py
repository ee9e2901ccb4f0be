"""Collect what a site's watcher decides, and store it together with the watcher's memory: all of it, or none.

New files are written first, and count only once one transaction has named them. So after a kill or a full disk the
memory and the alerts still agree, and the same traffic can be given again without an alert being lost or repeated.
"""

import contextlib
import time
from collections.abc import Callable, Iterable

import polars as pl

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import Array
from nosgate.basics.names import escaped_names
from nosgate.live.alert_book import Decisions
from nosgate.live.watcher import Watcher
from nosgate.sites import detail, outbox, records
from nosgate.sites.coverage import Coverage
from nosgate.sites.devices import DeviceNews
from nosgate.sites.expiry import expire, sweep
from nosgate.sites.memory import Memory
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase
from nosgate.tables.sites import TIME_OF_DETAIL

_MOST_HELD_ROWS = 250_000
_ALERT_COLUMNS = (
    *("alert_id", "start_us", "end_us", "began_us", "last_us", "device", "device_ip", "level", "detector", "kind"),
    *("rule", "reason", "first_reason", "advice", "has_baseline", "peer_ip", "peer_name", "proto", "port", "parties"),
    "is_muted",
)
Rows = dict[str, list[pl.DataFrame]]  # by table of the detail


class Journal:
    def __init__(self, database: SiteDatabase, memory: Memory, entry: Document, receivers: Iterable[str]) -> None:
        """`entry` becomes this import's row of `imports`. New alerts are put in the outbox of each receiver."""
        self.database, self.memory, self._receivers = database, memory, list(receivers)
        self.entry: Document = {"added_us": time.time_ns() // 1000, "new_rows": 0} | entry
        self.alerts: dict[int, Document] = {}  # the new and the changed, by id
        self.new_alert_ids: list[int] = []
        self.gate_actions: dict[int, str] = {}
        self.coverage, self.spans_us = Coverage(), list[tuple[int, int]]()
        self.devices, self.is_enforcing = DeviceNews(), False
        self.parts: list[Document] = []  # written, and not named in the database yet
        self._held, self._held_count = _no_rows(), 0
        self._twin: Watcher | None = None
        self._provisional: Rows | None = None  # what is to replace the provisional parts, if anything

    def follow_owner(self) -> tuple[Decisions, list[str]]:
        """Take up the mutes, and relearn the devices that were asked for, which it returns too."""
        relearnt = self.memory.relearn(self.database.rows("SELECT * FROM relearning"))
        return self.memory.watcher.mute(records.read_mutes(self.database)), relearnt

    def record(self, decisions: Decisions) -> None:
        """It may write parts, and so raise OSError. Only their rows are lost then."""
        self.alerts |= decisions.changed | {alert["alert_id"]: alert for alert in decisions.ended}
        self.new_alert_ids += [alert["alert_id"] for alert in decisions.alerts]
        if decisions.progress:
            self._twin, self._provisional = None, _no_rows()
            for table, frames in _rows_of(decisions, self.memory.watcher).items():
                self._held[table] += frames
                self._held_count += sum(map(len, frames))
        if self._held_count > _MOST_HELD_ROWS:
            self._write_held()

    def note_traffic(self, times_us: Array, new_rows: int) -> None:
        """When there was traffic, by its own clock."""
        if len(times_us):
            self.coverage.note(times_us)
            first_us, last_us, entry = int(times_us.min()), int(times_us.max()), self.entry
            entry["first_us"] = min(first_us, entry.get("first_us", first_us))
            entry["last_us"] = max(last_us, entry.get("last_us", last_us))
            entry["new_rows"] += new_rows

    def look_ahead(self) -> Decisions:
        """Judge the traffic whose time has not closed. Its rows are kept as provisional, and the rest is to be recorded."""
        self._twin, decisions = self.memory.watcher.look_ahead()
        self._provisional = _rows_of(decisions, self._twin)
        decisions.progress, decisions.sightings = [], []
        return decisions

    def write_parts(self) -> None:
        self._write_held()
        if self._provisional is not None and any(self._provisional.values()):
            self.parts = [part for part in self.parts if not part["is_provisional"]]
            rows, self._provisional = self._provisional, _no_rows()
            self._write(rows, is_provisional=True)

    def commit(self, also: Callable[[], None] = lambda: None) -> None:
        """`also` runs inside the transaction. If this fails, it can be called again."""
        database, memory = self.database, self.memory
        self.write_parts()
        state, before = memory.save(database.site), database.fact("state")
        with database.transaction():
            entry = self._store(state)
            also()
        self.entry, self.alerts, self.new_alert_ids, self.parts, self._provisional = entry, {}, [], [], None
        self.coverage, self.devices, self.gate_actions = Coverage(), DeviceNews(), {}
        if before and before["file"] != entry.get("state_before"):
            (database.site.state_folder / before["file"]).unlink(missing_ok=True)

    def beat(self) -> None:
        """Tell `status` how far the traffic has come, and how the stored alerts have grown."""
        with self.database.transaction(is_durable=False):
            self._store_pulse()
            if "import_id" in self.entry:
                grown = [alert for key, alert in self.alerts.items() if key not in self.new_alert_ids]
                self._store_alerts(grown, self.entry["import_id"])

    def tidy(self) -> None:
        """Delete the files that nothing names. Those that a join replaces stay until the next time, for their readers."""
        sweep(self.database, [part["name"] for part in self.parts])
        with contextlib.suppress(OSError):  # short parts are as good, only slower to read
            detail.join_short_parts(self.database)

    @property
    def horizon_us(self) -> int:
        """Detail from before this is not kept."""
        return max(0, (self.memory.newest_us or 0) - self.memory.chosen.keep_us)

    def _store(self, state: Document) -> Document:
        database, memory = self.database, self.memory
        entry = self.entry | {"trail": self.entry["trail"] | {"state_after": state["sha256"]}}
        entry["import_id"] = entry.get("import_id") or database.put("imports", entry)
        database.put("imports", entry)
        self.devices.store(database, self._twin or memory.watcher, self.horizon_us)
        self._store_alerts(self.alerts.values(), entry["import_id"])
        outbox.queue(database, self._receivers, [key for key in self.new_alert_ids if not self.alerts[key]["is_muted"]])
        # A stream is one input, from its first traffic on.
        self.coverage.store(database, self.spans_us or [(entry.get("first_us", 0), entry.get("last_us", 0))])
        if self._provisional is not None:
            database.run("DELETE FROM parts WHERE is_provisional")
        for part in self.parts:
            database.put("parts", part)
        for request in memory.relearnt:
            database.run("DELETE FROM relearning WHERE request_id = ?", request["request_id"])
        settings = memory.chosen
        database.set_facts(state=state, settings=settings.given, failure=None)
        self._store_pulse()
        expire(database, self.horizon_us, settings.keep_us, entry["import_id"])
        return entry

    def _store_alerts(self, alerts: Iterable[Document], import_id: int) -> None:
        for alert in alerts:
            row = {name: alert.get(name) for name in _ALERT_COLUMNS} | {"import_id": import_id}
            # `nosgate mute` marks a stored alert by itself, perhaps before this watcher has heard of the mute.
            self.database.put("alerts", row, is_muted="is_muted OR excluded.is_muted", import_id="import_id")
        for alert_id, action in self.gate_actions.items():
            self.database.run("UPDATE alerts SET gate = ? WHERE alert_id = ?", action, alert_id)

    def _store_pulse(self) -> None:
        watcher, newest_us = self._twin or self.memory.watcher, self.memory.newest_us
        has_started = watcher.driver.has_started
        pulse = {
            "at_us": time.time_ns() // 1000,
            "newest_us": newest_us,
            # On a live link, time passes without packets too.
            "clock_us": max(newest_us or 0, self.memory.watcher.traffic_us(self.memory.watcher.window)),
            "burn_in_end_us": watcher.traffic_us(watcher.driver.burn_in_end) if has_started else None,
            "is_stream": self.entry["partition_key"] is None,
            "is_enforcing": self.is_enforcing,
        }
        self.database.set_facts(pulse=pulse)

    def _write_held(self) -> None:
        rows, self._held, self._held_count = self._held, _no_rows(), 0
        self._write(rows)

    def _write(self, rows: Rows, is_provisional: bool = False) -> None:
        joined = {table: pl.concat(frames) for table, frames in rows.items() if frames}
        if (progress := joined.get("progress")) is not None:
            self.devices.note_progress(progress)
            joined["progress"] = progress.with_columns(
                format_addresses(progress[f"{end}_hi"].to_numpy(), progress[f"{end}_lo"].to_numpy()).alias(f"{end}_ip")
                for end in ("device", "peer")
            )
        if (names := joined.get("names")) is not None:
            joined["names"] = names.with_columns(escaped_names(names["name"]))
            self.devices.note_names(joined["names"])
        for table, frame in joined.items():
            kept = frame.filter(pl.col(TIME_OF_DETAIL[table]) >= self.horizon_us)
            self.parts += detail.write_parts(self.database.site, table, kept, is_provisional)


def _no_rows() -> Rows:
    return {table: [] for table in TIME_OF_DETAIL}


def _rows_of(decisions: Decisions, watcher: Watcher) -> Rows:
    """By the traffic's own clock, and with the devices' names, since their ids may go to others."""
    rows, offset_us = _no_rows(), watcher.intake.offset_us
    for progress in filter(len, decisions.progress):
        columns = [progress[name].to_numpy() for name in ("device_id", "start_us", "peer_hi", "peer_lo")]
        names = {each: watcher.tracker.device_name(each) for each in progress["device_id"].unique().to_list()}
        named = progress.with_columns(
            pl.col("start_us", "last_us") - offset_us,
            device=pl.col("device_id").replace_strict(names, return_dtype=pl.String),
            is_spared=watcher.allowance.spares(*columns),
        )
        rows["progress"].append(named.drop_nulls("device"))
    rows["names"] = [names.with_columns(pl.col("ts_us") - offset_us) for names in filter(len, decisions.sightings)]
    return rows
