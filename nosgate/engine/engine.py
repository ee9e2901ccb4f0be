"""Packets or flow records in; alerts and gates out. It does no input or output, and knows no clock but the traffic's."""

import contextlib
import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column, is_from_log
from nosgate.basics.clock import DAY_US, NEVER, SECOND_US, WINDOW_US, burn_in_windows, machine_us
from nosgate.basics.errors import InputError
from nosgate.engine.alert_book import AlertBook
from nosgate.engine.connections.forwarding import Forwarding
from nosgate.engine.connections.names import NameBook
from nosgate.engine.connections.packets import ConnectionTracker, with_device_addresses
from nosgate.engine.connections.seconds import WholeSeconds, end_of_second_us
from nosgate.engine.connections.sightings import sightings_in
from nosgate.engine.decisions import Decisions
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.given_profiles import GivenProfiles
from nosgate.engine.identity.roster import MAX_WATCHED_DEVICES, PASSING_US, Roster
from nosgate.engine.identity.tracker import MAX_DEVICES, Tracker
from nosgate.engine.identity.vendors import vendor_of
from nosgate.engine.intake.account import Account
from nosgate.engine.intake.census import Census
from nosgate.engine.intake.clock import BREAK_US, UNSET_US, Clock
from nosgate.engine.intake.look_ups import LookUps
from nosgate.engine.intake.packets import PacketIntake, Released
from nosgate.engine.intake.records import RecordIntake
from nosgate.engine.judging.choice import capture_judges, stream_judges
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.driver import Driver
from nosgate.engine.judging.flows import MAX_LIVE_FLOWS
from nosgate.engine.judging.interface import Finding, Traffic
from nosgate.engine.judging.late import judge_late, learn_late
from nosgate.engine.listings import Listings
from nosgate.model.devices import Device
from nosgate.model.mutes import Mute, Mutes
from nosgate.model.reasons import FORGOTTEN, JUDGED, STRAY_TIME, Count
from nosgate.paper.detectors import DEFAULT_ON_TRAFFIC
from nosgate.read.name_logs import NameLogs
from nosgate.settings.load import settings_from
from nosgate.settings.model import Settings
from nosgate.settings.values import duration_s
from nosgate.udfs.ledger import STEP_S

_LAST_STEPS_US = STEP_S[-1] * SECOND_US  # so long after a device's last traffic, all steps that hold it are judged
_MOST_HELD_LOOK_UPS = 2_000_000  # a month of a large home


def stream_settings(*layers: Mapping[str, Any]) -> Settings:
    """As `settings_from`, with the defaults of traffic that has no known length."""
    settings = settings_from({"calibration.burn_in": "24h"}, *layers)
    return settings.model_copy(update={"detectors": settings.detectors or (DEFAULT_ON_TRAFFIC,)})


class Learning(NamedTuple):
    done: float  # the share of the burn-in
    until_us: int  # its end, by the traffic's clock
    devices: int  # those that still learn


class Recording(NamedTuple):
    """The span of a capture, which is known before it is judged. Its baseline lies before time 0."""

    first_us: int
    last_us: int

    @property
    def windows(self) -> int:
        return self.last_us // WINDOW_US + 1 - self.first_us // WINDOW_US


class Preview(NamedTuple):
    decisions: Decisions
    twin: "Engine"  # the copy that has made them. Its `account` has only what the preview added.


class Engine:
    STATE = (
        *("clock", "intake", "log_intake", "look_ups", "tracker", "roster"),
        *("seconds", "connections", "names", "forwarding", "driver", "book", "listings", "given_profiles"),
    )

    def __init__(self, settings: Settings, keeps_rows: bool = False, recording: Recording | None = None) -> None:
        """With `keeps_rows`, its decisions come with the connections, names and leases that they rest on."""
        if not recording:
            _require_open_ended(settings)
        self.settings, self.keeps_rows, self.recording = settings, keeps_rows, recording
        most_devices = MAX_DEVICES if recording else MAX_WATCHED_DEVICES
        self.tracker = Tracker(settings.network.local, most_devices, MAX_LIVE_FLOWS)
        self.roster, self.allowance = Roster(self.tracker), Allowance(settings.network.allow)
        self.given_profiles = GivenProfiles(settings.alerts.profiles, self.tracker.identities)
        self.account, self.clock = Account(), Clock()
        self.intake = PacketIntake(self.account, self.clock)
        self.log_intake = RecordIntake(self.account, is_whole=bool(recording))
        self.look_ups = LookUps()
        self.census = Census(self.tracker, self.roster, self.allowance, self.account, self.clock)
        self.seconds, self.connections, self.names = WholeSeconds(), ConnectionTracker(), NameBook()
        self.forwarding = Forwarding()
        self._mutes = Mutes(self.tracker.device_name, self.clock.shown_us)
        judges = (capture_judges if recording else stream_judges)(settings, self.allowance, self._mutes)
        self.driver = Driver(judges, settings)
        self.book = AlertBook(self.clock, self._mutes, self.tracker.device_name, settings.gate.quarantine_us)
        self.listings = Listings(settings.indicators.files, self.book, self._mutes)
        reads_packets = [judge.reads_packets for judge in self.driver.judges.values()]
        self.scores_flows = any(reads_packets)
        self._follows_connections = keeps_rows or not all(reads_packets) or bool(settings.indicators.files)
        # A site keeps whole days, and no stored row may outlive the memory of its alert.
        self._remembers_listed_us = 0 if recording else int(duration_s(settings.site.keep) * SECOND_US) + 2 * DAY_US
        # Set only in the copy that makes a preview: its findings, which the original turns into alerts.
        self._previewed: list[Finding] | None = None
        self._previewed_learning: Learning | None = None

    @property
    def window(self) -> int:
        """The first window that is not judged yet, by the engine's clock."""
        return self.driver.window

    @property
    def present_us(self) -> int:
        """By the engine's clock: up to when alerts and gates have run. Live records are judged ahead of `window`."""
        records = self.log_intake
        return records.present_us + self.clock.offset_us if records.is_live else self.window * WINDOW_US

    @property
    def newest_us(self) -> int | None:
        """The time of the latest traffic, by its own clock."""
        newest_us = max(self.intake.newest_us, self.log_intake.newest_us)
        return None if newest_us == UNSET_US else newest_us

    def traffic_us(self, window: int) -> int:
        """When a window starts, by the traffic's own clock."""
        return int(self.traffic_times_us(np.array(window * WINDOW_US)))

    def traffic_times_us(self, times_us: Array) -> Array:
        """What the traffic's own clock showed at these times of the engine's."""
        now_us = max(self.window * WINDOW_US, (self.newest_us or UNSET_US) + self.clock.offset_us)
        return self.clock.shown_at(times_us, now_us)

    def pending(self) -> Account:
        """What it holds that its `account` has as given, and not yet as anything else."""
        pending = Account()
        pending.add_rows(JUDGED, self.intake.held, offset_us=self.clock.offset_us)
        for waiting in (self.intake.waiting, self.log_intake.waiting):
            pending.add_rows(STRAY_TIME, waiting)
        return pending

    def add_names(self, logs: NameLogs, is_log: bool) -> int:
        """Before the packets or flow records that they belong to. Returns how many may change what was previewed."""
        self.tracker.learn_from_servers(logs.leases(), logs.client_prefixes())
        if is_log:
            return self.log_intake.add_names(logs)
        self.look_ups.add(logs, None if self.recording else _MOST_HELD_LOOK_UPS)
        return 0

    def learn_from(self, baseline: Iterable[pa.Table], decisions: Decisions) -> None:
        """Chunks of whole windows, dated before time 0. They are not part of the account."""
        for chunk in baseline:
            if is_from_log(chunk):
                self._step_log(chunk, decisions)
            else:
                self._judge(Released(chunk, chunk["ts_us"][-1].as_py() // WINDOW_US + 1), decisions)
        self._judge_records(self.log_intake.end_us, decisions)
        self.account.counts = {}

    def feed(self, rows: pa.Table, decisions: Decisions) -> int:
        """Take packets or a flow log's rows, in time order, and judge the time that they close. Returns how many are new."""
        if is_from_log(rows):
            return self._step_log(rows, decisions)
        new_rows = self.intake.add(rows)
        self._step(decisions)
        return new_rows

    def step(self, silent_until_us: int | None = None, machine_us: int | None = None) -> Decisions:
        """Judge the windows that have closed, of the packets that the intake was given."""
        self._step(decisions := Decisions(), silent_until_us, machine_us)
        return decisions

    def _step(self, decisions: Decisions, silent_until_us: int | None = None, machine_us: int | None = None) -> None:
        step_windows = 1 if self.scores_flows else SECOND_US // WINDOW_US  # connections need only whole seconds
        self._judge(self.intake.release(step_windows, silent_until_us, machine_us), decisions)
        while self.intake.is_turning_back:
            self._judge(self.intake.release(step_windows, silent_until_us, machine_us), decisions)

    def _step_log(self, rows: pa.Table, decisions: Decisions) -> int:
        if self.scores_flows:
            raise InputError(
                "Detectors of single flows cannot follow a flow log from file to file. Use nos-plus alone."
            )
        records = self.log_intake
        new, set_back_to_us = records.drop_repeats(rows)
        if set_back_to_us is not None:
            self._turn_records_back(set_back_to_us, decisions)
        rows = records.admit(new)
        while len(rows):
            self._make_room_for_records(rows["ts_us"][0].as_py() // SECOND_US * SECOND_US, decisions)
            tracked, opened = self._track(self.clock.to_engine_time(rows), decisions)
            late, rows = records.hold(rows.slice(0, len(tracked)), opened), rows.slice(len(tracked))
            if len(late):
                self._judge_late(late, decisions)
        self._judge_records(records.due_us, decisions)
        records.let_go()
        return len(new)

    def close(self, decisions: Decisions) -> None:
        """The input has ended for good."""
        self._judge(self.intake.release_all(), decisions)
        self._judge_records(self.log_intake.end_us, decisions)
        if self.keeps_rows and len(sightings := self.log_intake.last_sightings()):
            decisions.sightings.append(sightings)
        if self.driver.has_started and self.window > 0:
            end_us = self.window * WINDOW_US
            rest = Traffic(end_us, self._progress(None, end_us + SECOND_US, decisions))
            last_us = max(self.intake.clock_us, self.log_intake.clock_us + self.clock.offset_us)
            self._enter(self.driver.finish(rest, last_us), decisions)

    def preview(self) -> Preview:
        """What would be decided if the input ended here. This engine can still go on as if it had not."""
        twin, decisions = copy.deepcopy(self), Decisions()
        twin._previewed, twin._previewed_learning, twin.log_intake.is_live = [], None, False
        twin.account.counts = {}
        twin.close(decisions)
        self.book.enter(twin._previewed, decisions, is_preview=True)
        if self.log_intake.is_live:
            self.book.end(self.present_us, decisions)
            self._previewed_learning = twin.learning
        return Preview(decisions, twin)

    def mute(self, mutes: list[Mute]) -> Decisions:
        """From now on, these are the mutes."""
        self._mutes.listed, decisions = mutes, Decisions()
        newest_us = max(self.intake.clock_us, self.log_intake.newest_start_us + self.clock.offset_us)
        self.book.apply_mutes(self.present_us if self.log_intake.is_live else newest_us, decisions)
        self.listings.apply_mutes(self.newest_us or 0, decisions)
        return decisions

    def relearn(self, address: str) -> bool:
        """False if no device has the address."""
        self.driver.relearn(owners := self.roster.owners_of(address))
        return len(owners) > 0

    def give_profiles(self, by_device: Mapping[str, str]) -> None:
        """From now on, these hold beside `alerts.profiles`."""
        self.given_profiles.by_command = by_device
        self.driver.give_profiles(self.given_profiles.by_id(self.tracker.leases.newest_us))

    @property
    def learning(self) -> Learning | None:
        """None before any traffic other than a baseline."""
        driver, known = self.driver, self.roster.known
        if self._previewed_learning or self.window <= 0:
            return self._previewed_learning
        windows = driver.burn_in_end - driver.first_window
        done = (driver.window - driver.first_window) / windows if driver.burn_in_end > 0 else 1
        devices = np.count_nonzero(self.judged_from_us(known[~self.spares(known)]) >= self.window * WINDOW_US)
        return Learning(min(1.0, done), self.traffic_us(driver.burn_in_end), int(devices))

    def spares(self, device_ids: Array) -> Array:
        return self.allowance.spares_devices(device_ids, self.roster.last_us[device_ids])

    def judged_from_us(self, device_ids: Array) -> Array:
        """When each device's learning ended or will end, by the engine's clock."""
        ends_us = [judge.judged_from_us(device_ids) for judge in self.driver.judges.values()]
        # A capture's detectors of single flows are none of its judges. They learn for the burn-in.
        return np.asarray(np.max(ends_us or [np.full(len(device_ids), self.driver.burn_in_end * WINDOW_US)], axis=0))

    def devices(self, device_ids: Array) -> list[Device]:
        """As far as it knows them. Their names and calls are in the rows that it has given out."""
        identities, until_us = self.tracker.identities, self.judged_from_us(device_ids)
        first_us, last_us, shown_until_us = (
            self.traffic_times_us(each).tolist()
            for each in (self.roster.first_us[device_ids], self.roster.last_us[device_ids], until_us)
        )
        users_of_mac, is_spared = Counter(map(identities.mac, self.roster.known)), self.spares(device_ids)
        profiles = self.driver.profiles(device_ids)
        return [
            Device(
                device=identities.name(device_id) or "",
                device_ip=identities.main_address(device_id),
                vendor=vendor_of(mac) if users_of_mac[mac := identities.mac(device_id)] == 1 else None,
                first_us=min(first_us[at], last_us[at]),
                last_us=last_us[at],
                learns_until_us=None if until_us[at] >= NEVER * WINDOW_US else shown_until_us[at],
                is_allowed=bool(is_spared[at]),
                profile=profiles[at],
                is_profile_given=device_id in self.driver.given_profiles,
            )
            for at, device_id in enumerate(device_ids.tolist())
        ]

    def _track(self, rows: pa.Table, decisions: Decisions) -> tuple[pa.Table, pa.Table]:
        tracked, opened = self.census.take_prefix(rows)
        self.driver.give_profiles(self.given_profiles.by_id(rows["ts_us"][0].as_py()))
        leases, offset_us = self.tracker.leases.take(), self.clock.offset_us
        if self.keeps_rows:
            decisions.leases += [
                replace(each, from_us=each.from_us - offset_us, until_us=each.until_us - offset_us) for each in leases
            ]
        return tracked, opened

    def _judge(self, released: Released | None, decisions: Decisions) -> None:
        if released is None or not (self.driver.has_started or len(released.packets)):
            return
        packets, end_us = released.packets, released.end_window * WINDOW_US
        if len(packets):
            self._start(packets["ts_us"][0].as_py())
        while len(packets):
            self._make_room_for_packets(packets["ts_us"][0].as_py(), decisions)
            tracked, opened = self._track(packets, decisions)
            packets = packets.slice(len(tracked))
            until_us = packets["ts_us"][0].as_py() // SECOND_US * SECOND_US if len(packets) else end_us
            owned = with_device_addresses(tracked, opened) if self._follows_connections else None
            with self._counting_forgotten(times_us := column(tracked, "ts_us")):
                traffic = Traffic(until_us, self._progress(owned, until_us, decisions), tracked, opened)
                self._decide(traffic, np.append(times_us, self._next_packet_us(packets)), decisions)
        if not len(released.packets):
            self.allowance.follow_stream(self.tracker.identities)
            self._decide(
                Traffic(end_us, self._progress(None, end_us, decisions)), self._next_packet_us(packets), decisions
            )

    def _next_packet_us(self, packets: pa.Table) -> Array:
        """The time of the first that is not judged yet, if there is one."""
        return column((packets if len(packets) else self.intake.held).slice(0, 1), "ts_us")

    def _judge_records(self, until_us: int, decisions: Decisions) -> None:
        """Up to that whole second of the traffic's clock."""
        records, offset_us = self.log_intake, self.clock.offset_us
        if not self.driver.has_started and len(records.held) and records.first_us < until_us:
            self._start(records.first_us + offset_us)
        if not self.driver.has_started or until_us <= records.settled_us:
            return
        self.allowance.follow_stream(self.tracker.identities)
        written_us = np.sort(records.ends_us) + offset_us
        for rows in records.release(until_us):
            progress, sightings = map(self.clock.to_engine_time, rows)
            with self._counting_forgotten(progress["start_us"].to_numpy()):
                named = self._keep_rows(self._described(progress, sightings), sightings, decisions)
                self._decide(Traffic(end_of_second_us(progress), named), written_us, decisions)
        self._decide(Traffic(until_us + offset_us), written_us, decisions)

    def _judge_late(self, late: pa.Table, decisions: Decisions) -> None:
        if (new := self._late_progress(late)) is None:
            return
        self._keep_rows(new, None, decisions)
        recent = self.log_intake.with_earlier_late(late)
        progress = new if len(recent) == len(late) else self._late_progress(recent)
        for judge in self.driver.judges.values():
            assert isinstance(judge, DeviceJudge) and progress is not None
            learn_late(judge, new)
            for findings, forgotten in judge_late(judge, progress):
                self.book.enter_late(findings, self.window * WINDOW_US, decisions)
                self.account.take_back(FORGOTTEN, self._count(forgotten, progress["start_us"].to_numpy()))

    def _late_progress(self, rows: pa.Table) -> pl.DataFrame | None:
        names = copy.deepcopy(self.names)  # it is told of look-ups whose time is not settled yet
        chunks = [names.named(*map(self.clock.to_engine_time, chunk)) for chunk in self.log_intake.spread_late(rows)]
        return Forwarding().marked(pl.concat(chunks), self.roster.owners_of, is_log=True) if chunks else None

    def _turn_records_back(self, to_us: int, decisions: Decisions) -> None:
        records = self.log_intake
        until_us = max(records.end_us, records.settled_us) + BREAK_US
        self._judge_records(until_us, decisions)
        self.book.end(until_us + self.clock.offset_us, decisions)
        records.turn_back(to_us)
        self.clock.turn_back(until_us + self.clock.offset_us, records.settled_us)

    def _start(self, first_us: int) -> None:
        if not self.driver.has_started:
            first = first_us // WINDOW_US
            windows = self.recording.windows if self.recording else 0
            self.driver.start(first, first + burn_in_windows(self.settings.calibration.burn_in, windows))

    def _progress(self, packets: pa.Table | None, until_us: int, decisions: Decisions) -> pl.DataFrame | None:
        if not len(whole := self.seconds.release(packets, until_us)):
            return None
        end_us = (whole["ts_us"][-1].as_py() // SECOND_US + 1) * SECOND_US
        sightings = self.look_ups.added_to(sightings_in(whole), end_us, self.clock.offset_us)
        return self._keep_rows(self._described(self.connections.progress(whole), sightings), sightings, decisions)

    def _described(self, progress: pl.DataFrame, sightings: pl.DataFrame) -> pl.DataFrame:
        is_log = self.log_intake.clock_us != UNSET_US
        return self.forwarding.marked(self.names.named(progress, sightings), self.roster.owners_of, is_log)

    def _keep_rows(self, progress: pl.DataFrame, sightings: pl.DataFrame | None, decisions: Decisions) -> pl.DataFrame:
        """Returns `progress`. The lists and the decisions get it with the devices' names, since ids may go to others."""
        lists = self.listings.files.lists
        if not (lists or self.keeps_rows):
            return progress
        described = self.clock.to_traffic_time(self.census.described(progress))
        if lists:
            self.listings.check(described, decisions, lists)
            if not self.recording:
                self.listings.let_go(min(self.newest_us or 0, machine_us()) - self._remembers_listed_us)
        if self.keeps_rows:
            decisions.progress.append(described)
            decisions.sightings += [] if sightings is None else [self.clock.to_traffic_time(sightings)]
            decisions.spill(decisions)
        return progress

    def _decide(self, traffic: Traffic, observed_us: Array, decisions: Decisions) -> None:
        offset_us = self.clock.offset_us
        splits = self.tracker.take_splits(traffic.end_us)
        findings = self.driver.step(traffic, self.roster.owners_of, offset_us, observed_us, splits)
        self._enter(findings, decisions)

    def _enter(self, findings: list[Finding], decisions: Decisions) -> None:
        if self._previewed is not None:
            self._previewed += findings
            return
        self.book.enter(findings, decisions)
        self.book.end(min(self.window * WINDOW_US, self.present_us), decisions)
        self.book.let_go(self.window * WINDOW_US)

    @contextlib.contextmanager
    def _counting_forgotten(self, times_us: Array) -> Iterator[None]:
        """Of the tables that had to drop entries while these times were judged, the one that dropped most counts."""

        def evicted() -> Array:
            of_judges = (judge.evicted_by_table() for judge in self.driver.judges.values())
            return np.concatenate([[self.connections.connections.evicted], *of_judges])

        before = evicted()
        yield
        self.account.take_back(FORGOTTEN, self._count(int((evicted() - before).max()), times_us))

    def _count(self, records: int, times_us: Array) -> Count:
        return Count(records, *(int(each) - self.clock.offset_us for each in times_us[[0, -1]]))

    def _make_room_for_packets(self, now_us: int, decisions: Decisions) -> None:
        if self.roster.is_crowded:
            self._forget(self._dispensable(now_us, column(self.seconds.held, "device_id")), decisions)

    def _make_room_for_records(self, now_us: int, decisions: Decisions) -> None:
        """A device is forgotten only once its records are judged, so their time may have to be settled sooner."""
        if not self.roster.is_crowded:
            return
        held = self.log_intake.held
        device_ids, ends_us = column(held, "device_id"), column(held, "end_us")
        forgotten = self._dispensable(now_us + self.clock.offset_us, device_ids[ends_us >= now_us])
        if len(their_ends_us := ends_us[np.isin(device_ids, forgotten)]):
            self._judge_records(
                min(now_us, (int(their_ends_us.max()) + _LAST_STEPS_US) // SECOND_US * SECOND_US), decisions
            )
        self._forget(np.setdiff1d(forgotten, self.book.running_device_ids), decisions)

    def _dispensable(self, now_us: int, busy_device_ids: Array) -> Array:
        return self.roster.to_forget(now_us, np.append(busy_device_ids, self.book.running_device_ids))

    def _forget(self, device_ids: Array, decisions: Decisions) -> None:
        if len(device_ids):
            if self.keeps_rows:
                self._hand_over(device_ids, decisions)
            self.census.forget(device_ids, self.window * WINDOW_US)
            for owner in (self.connections, self.names, self.forwarding, self.log_intake, self.driver, self.book):
                owner.forget(device_ids)

    def _hand_over(self, device_ids: Array, decisions: Decisions) -> None:
        """Devices that are about to be forgotten. Forged addresses may be millions, so those leave no trace."""
        stayed_us = self.roster.last_us[device_ids] - self.roster.first_us[device_ids]
        is_real = (stayed_us >= PASSING_US) | np.isin(device_ids, self.book.device_ids)
        decisions.forgotten += self.devices(device_ids[is_real]) if is_real.any() else []
        forged = set(map(self.tracker.device_name, device_ids[~is_real]))
        decisions.leases = [lease for lease in decisions.leases if lease.device not in forged]


def _require_open_ended(settings: Settings) -> None:
    if isinstance(settings.calibration.burn_in, float):
        raise InputError(
            "A stream or a site has no known length, so give calibration.burn_in as a duration, such as 24h."
        )
    if settings.calibration.pool == "flow":
        raise InputError(
            "A stream or a site pools thresholds by device. Use plain `analyze` for calibration.pool=flow."
        )
