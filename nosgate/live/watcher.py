"""Packets or flow records in; alerts and gates out. It does no input or output, and knows no clock but the traffic's."""

import copy
import logging
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import SECOND_US, WINDOW_US, burn_in_windows
from nosgate.basics.errors import InputError
from nosgate.connections.names import NameBook
from nosgate.connections.packets import ConnectionTracker, with_device_addresses
from nosgate.connections.seconds import WholeSeconds
from nosgate.connections.sightings import sightings_in
from nosgate.detectors import DEFAULT_ON_TRAFFIC
from nosgate.judging.choice import stream_judges
from nosgate.judging.driver import CLOCK_WAS_SET_US, Driver
from nosgate.judging.flows import MAX_LIVE_FLOWS
from nosgate.judging.interface import Finding, Traffic
from nosgate.live.alert_book import AlertBook, Decisions
from nosgate.live.intake import Intake, Released
from nosgate.live.log_intake import LogIntake
from nosgate.response.mutes import Mute, Mutes
from nosgate.settings.load import settings_from
from nosgate.settings.model import Settings
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.roster import MAX_WATCHED_DEVICES, Roster
from nosgate.tracking.tracker import Tracker
from nosgate.udfs.knowledge import NO_DEVICE
from nosgate.udfs.owners import DOWN

log = logging.getLogger("nosgate")


def stream_settings(*layers: Mapping[str, Any]) -> Settings:
    """As `settings_from`, with the defaults of traffic that has no known length."""
    settings = settings_from({"calibration.burn_in": "24h"}, *layers)
    return settings.model_copy(update={"detectors": settings.detectors or (DEFAULT_ON_TRAFFIC,)})


class Learning(NamedTuple):
    done: float  # the share of the burn-in
    until_us: int  # its end, by the traffic's clock
    devices: int  # those that still learn


class Watcher:
    STATE = (
        "intake",
        "log_intake",
        "tracker",
        "roster",
        "seconds",
        "connections",
        "names",
        "driver",
        "book",
        "flows_without_room",
    )

    def __init__(self, settings: Settings, keeps_rows: bool = False) -> None:
        """With `keeps_rows`, its decisions come with the connections and names that they rest on."""
        if isinstance(settings.calibration.burn_in, float):
            raise InputError(
                "A stream or a site has no known length, so give calibration.burn_in as a duration, such as 24h."
            )
        if settings.calibration.pool == "flow":
            raise InputError(
                "A stream or a site pools thresholds by device. Use plain `analyze` for calibration.pool=flow."
            )
        self._settings, self.keeps_rows = settings, keeps_rows
        self.tracker = Tracker(settings.network.local, MAX_WATCHED_DEVICES, MAX_LIVE_FLOWS)
        self.intake, self.roster, self.allowance = Intake(), Roster(self.tracker), Allowance(settings.network.allow)
        self.seconds, self.connections, self.names = WholeSeconds(), ConnectionTracker(), NameBook()
        self.log_intake, self._mutes = LogIntake(), Mutes(self.tracker.device_name)
        self.driver = Driver(stream_judges(settings, self.allowance, self._mutes), settings)
        self.book = AlertBook(self._mutes, self.tracker.device_name, settings.gate.quarantine_us)
        reads_packets = [judge.reads_packets for judge in self.driver.judges.values()]
        self.scores_flows, self._follows_connections = any(reads_packets), keeps_rows or not all(reads_packets)
        # Set only in the copy that makes a preview: its findings, which the original turns into alerts.
        self._previewed: list[Finding] | None = None
        self._previewed_learning: Learning | None = None
        self.judged_packets = self.ownerless_packets = self.allowed_packets = 0
        self.flows_without_room = 0  # the tracker's count when room was last made

    @property
    def window(self) -> int:
        """The first window that is not judged yet, by the watcher's clock."""
        return self.driver.window

    @property
    def present_us(self) -> int:
        """By the watcher's clock: up to when alerts and gates have run. Live records are judged ahead of `window`."""
        return self.log_intake.present_us if self.log_intake.is_live else self.window * WINDOW_US

    def traffic_us(self, window: int) -> int:
        """When a window starts, by the traffic's own clock."""
        return window * WINDOW_US - self.intake.offset_us

    def learn_from(self, baseline: Iterable[pa.Table]) -> None:
        """Chunks of whole windows, dated before time 0."""
        for chunk in baseline:
            self._judge(Released(chunk, chunk["ts_us"][-1].as_py() // WINDOW_US + 1), Decisions())

    def step(self, silent_until_us: int | None = None, machine_us: int | None = None) -> Decisions:
        """Judge the windows that have closed. Connections need only whole seconds."""
        decisions, step_windows = Decisions(), 1 if self.scores_flows else SECOND_US // WINDOW_US
        self._judge(self.intake.release(step_windows, silent_until_us, machine_us), decisions)
        while self.intake.is_turning_back:
            self._judge(self.intake.release(step_windows, silent_until_us, machine_us), decisions)
        return decisions

    def step_log(self, rows: pa.Table) -> tuple[int, Decisions]:
        """Take a flow log's rows, in time order, and judge the time that they settle. Also gives how many were new."""
        if self.scores_flows:
            raise InputError(
                "Detectors of single flows cannot follow a flow log from file to file. Use nos-plus alone."
            )
        decisions = Decisions()
        if len(new := self.log_intake.unseen(rows)):
            self.allowance.follow_stream(self.tracker.identities)
            self.log_intake.hold(new, self._tracked(new)[1])
            self._judge_records(self.log_intake.due_us, decisions)
        return len(new), decisions

    def preview(self) -> Decisions:
        """What would be decided if the input ended here. This watcher can still go on as if it had not."""
        return self.preview_by_twin()[1]

    def preview_by_twin(self) -> "tuple[Watcher, Decisions]":
        """The preview, and the twin that has made it."""
        twin, decisions = copy.deepcopy(self), Decisions()
        twin._previewed, twin._previewed_learning, twin.log_intake.is_live = [], None, False
        twin._judge(twin.intake.release_all(), decisions)
        twin._judge_records((twin.log_intake.clock_us // SECOND_US + 1) * SECOND_US, decisions)
        if twin.driver.has_started and twin.window > 0:
            end_us = twin.window * WINDOW_US
            rest = Traffic(end_us, twin._progress(None, end_us + SECOND_US, decisions))
            twin._previewed += twin.driver.finish(rest, max(twin.intake.clock_us, twin.log_intake.clock_us))
        self.book.enter(twin._previewed, decisions, is_preview=True)
        if self.log_intake.is_live:
            self.book.end(self.present_us, decisions)
            self._previewed_learning = twin.learning
        return twin, decisions

    def mute(self, mutes: list[Mute]) -> Decisions:
        """From now on, these are the mutes."""
        self._mutes.listed, self._mutes.offset_us, decisions = mutes, self.intake.offset_us, Decisions()
        log = self.log_intake
        self.book.apply_mutes(
            self.present_us if log.is_live else max(self.intake.clock_us, log.newest_start_us), decisions
        )
        return decisions

    def relearn(self, address: str) -> bool:
        """False if no device has the address."""
        self.driver.relearn(owners := self.roster.owners_of(address))
        return len(owners) > 0

    @property
    def learning(self) -> Learning | None:
        """None before any traffic other than a baseline."""
        driver, known = self.driver, self.roster.known
        if self._previewed_learning or self.window <= 0:
            return self._previewed_learning
        done = (
            (driver.window - driver.first_window) / (driver.burn_in_end - driver.first_window)
            if driver.burn_in_end > 0
            else 1
        )
        devices = np.count_nonzero(self.judged_from_us(known[~self.spares(known)]) >= self.window * WINDOW_US)
        return Learning(min(1.0, done), self.traffic_us(driver.burn_in_end), int(devices))

    def spares(self, device_ids: Array) -> Array:
        return self.allowance.spares_devices(device_ids, self.roster.last_us[device_ids])

    def judged_from_us(self, device_ids: Array) -> Array:
        """When each device's learning ended or will end, by the watcher's clock."""
        return np.asarray(np.max([judge.judged_from_us(device_ids) for judge in self.driver.judges.values()], axis=0))

    def _judge(self, released: Released | None, decisions: Decisions) -> None:
        if released is None or not (self.driver.has_started or len(released.packets)):
            return
        packets, end_us = released.packets, released.end_window * WINDOW_US
        if len(packets):
            self._start(packets["ts_us"][0].as_py())
        if released.false_gap_us:
            log.warning(
                "warning: the traffic's clock was set back. Watching goes on, and nothing that was learnt is lost."
            )
            from_us, to_us = released.false_gap_us
            if to_us - from_us <= CLOCK_WAS_SET_US:  # a longer gap was skipped when it came
                self.driver.skip(from_us, to_us)
        self.allowance.follow_stream(self.tracker.identities)
        tracked, opened = self._tracked(packets) if len(packets) else (None, None)
        owned = with_device_addresses(tracked, opened) if tracked is not None and self._follows_connections else None
        self._decide(Traffic(end_us, self._progress(owned, end_us, decisions), tracked, opened), decisions)

    def _tracked(self, packets: pa.Table) -> tuple[pa.Table, pa.Table]:
        self._make_room()
        tracked, opened = self.tracker.track(packets)
        self.roster.add(tracked)
        self.judged_packets += len(tracked)
        self.ownerless_packets += int(np.count_nonzero(column(tracked, "device_id") == NO_DEVICE))
        self.allowance.note(opened)
        if not self.allowance.is_empty:
            is_inbound = column(tracked, "clique_id") == DOWN
            peer = (
                np.where(is_inbound, column(tracked, f"src_{half}"), column(tracked, f"dst_{half}"))
                for half in ("hi", "lo")
            )
            is_spared = self.allowance.spares(column(tracked, "device_id"), column(tracked, "ts_us"), *peer)
            self.allowed_packets += int(is_spared.sum())
        return tracked, opened

    def _judge_records(self, until_us: int, decisions: Decisions) -> None:
        if not len(self.log_intake.held) or until_us <= max(self.log_intake.settled_us, self.log_intake.first_us):
            return
        self._start(self.log_intake.first_us)
        self.allowance.follow_stream(self.tracker.identities)
        for progress, sightings in self.log_intake.release(until_us):
            end_us = (progress["start_us"][-1] // SECOND_US + 1) * SECOND_US
            self._decide(Traffic(end_us, self._named(progress, sightings, decisions)), decisions)
        self._decide(Traffic(until_us), decisions)

    def _start(self, first_us: int) -> None:
        if not self.driver.has_started:
            first = first_us // WINDOW_US
            self.driver.start(first, first + burn_in_windows(self._settings.calibration.burn_in, 0))

    def _progress(self, packets: pa.Table | None, until_us: int, decisions: Decisions) -> pl.DataFrame | None:
        whole = self.seconds.release(packets, until_us)
        return self._named(self.connections.progress(whole), sightings_in(whole), decisions) if len(whole) else None

    def _named(self, progress: pl.DataFrame, sightings: pl.DataFrame, decisions: Decisions) -> pl.DataFrame:
        named = self.names.named(progress, sightings)
        if self.keeps_rows:
            decisions.progress.append(named)
            decisions.sightings.append(sightings)
        return named

    def _decide(self, traffic: Traffic, decisions: Decisions) -> None:
        self._mutes.offset_us = self.intake.offset_us
        findings = self.driver.step(traffic, lambda address, _: self.roster.owners_of(address), self.intake.offset_us)
        if self._previewed is not None:
            self._previewed += findings
            return
        self.book.enter(findings, decisions)
        self.book.end(min(self.window * WINDOW_US, self.present_us), decisions)
        self.book.let_go(self.window * WINDOW_US)

    def _make_room(self) -> None:
        if self.tracker.flows_without_room > self.flows_without_room:
            self.flows_without_room = self.tracker.flows_without_room
            evicted = self.roster.evict(self.window * WINDOW_US)
            owners = self.tracker, self.allowance, self.connections, self.names, self.log_intake, self.driver
            for owner in owners if len(evicted) else ():
                owner.forget(evicted)
