"""The paper's chain on a stream, for any detector that offers its state: features, scores, thresholds, alarms and gates."""

import logging

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import Array, NamedArrays, column
from nosgate.basics.clock import WINDOW_US
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.roster import MAX_WATCHED_DEVICES
from nosgate.engine.identity.tracker import KEY_COLUMNS, link_rates
from nosgate.engine.judging.flow_alerts import flow_alerts
from nosgate.engine.judging.interface import Finding, Traffic
from nosgate.paper.detectors import new_detector
from nosgate.paper.detectors.base import checked_state
from nosgate.paper.detectors.calling import blame, scored
from nosgate.paper.detectors.gating import NO_SPANS, Spans, gates_of
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.detectors.thresholds import Pools, scores_needed
from nosgate.paper.features import contract_features
from nosgate.paper.features.dns import DnsFeatures
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.settings.model import Settings
from nosgate.tables import TABLES

MAX_LIVE_FLOWS = 96_000
_FLOW_COLUMNS = ("flow_id", *KEY_COLUMNS, "device_id", "device_hi", "device_lo")
log = logging.getLogger("nosgate")


class FlowJudge:
    STATE: tuple[str, ...] = (
        "dns",
        "scanner",
        "detector_state",
        "pools",
        "thresholds",
        "flows",
        "live_until",
        "alarms",
        "gates",
        "evicted",
    )
    reads_packets = True

    def __init__(self, name: str, settings: Settings, allowance: Allowance) -> None:
        self._name, self._settings, self._allowance = name, settings, allowance
        links = Links(link_rates(settings.network)[0])
        self._featuriser = Featuriser(links)
        self.dns = next(group for group in self._featuriser.groups if isinstance(group, DnsFeatures))
        names = contract_features(settings.features.contract or "full")
        self.scanner = Scanner(settings.normaliser, names, links, 0, 0)
        with blame(name):
            self._detector = new_detector(name, 0, settings, links)
        self.pools = Pools()
        # By device, with the network's last. Empty until burn-in ends.
        self.thresholds: Array = np.empty(0, np.float32)
        self.flows: Array = np.empty((0, len(_FLOW_COLUMNS)), np.int64)
        self.live_until: Array = np.empty(0, np.int64)
        self.alarms = self.gates = NO_SPANS
        self.evicted = self.suppressed_alerts = 0

    @property
    def detector_state(self) -> NamedArrays:
        with blame(self._name):
            return NamedArrays(checked_state(self._name, self._detector))

    @detector_state.setter
    def detector_state(self, saved: NamedArrays) -> None:
        with blame(self._name):
            self._detector.load_state(dict(saved))

    def start(self, start_us: int, burn_in_end_us: int) -> None:
        self.scanner.window, self.scanner.burn_in_end = start_us // WINDOW_US, burn_in_end_us // WINDOW_US

    def step(self, traffic: Traffic) -> list[Finding]:
        """A finding for each gate that is open, or was since the last step."""
        packets, end_window = traffic.packets, traffic.end_us // WINDOW_US
        from_us, features = self.scanner.window * WINDOW_US, TABLES["features"].arrow_schema.empty_table()
        if traffic.opened is not None:
            opened = np.transpose([column(traffic.opened, name) for name in _FLOW_COLUMNS])
            self.flows, self.live_until = (
                np.concatenate([self.flows, opened]),
                np.pad(self.live_until, (0, len(opened))),
            )
        if packets is not None:
            features = self._featuriser.features(packets, int(packets["ts_us"][0].as_py()) // WINDOW_US, end_window)
            # A flow that was evicted here may still be in the tracker. It stays out until it ends.
            features = features.filter(np.isin(column(features, "flow_id"), self.flows[:, 0]))
            self.live_until[self._places(column(features, "flow_id"))] = column(features, "live_until")
        alarms = Spans.union([self.alarms, *self._scan(features, end_window)])
        live_end = np.minimum(self.live_until[self._places(alarms.key)] + 1, end_window)
        gates = Spans.union([self.gates, gates_of(alarms, live_end, self._settings.gate)])
        findings = self._findings(gates, from_us) if len(gates.key) else []
        self._let_go(alarms, gates, end_window)
        return findings

    def finish(self, rest: Traffic, last_us: int) -> list[Finding]:
        return []  # each window was judged as it closed

    def postpone(self, from_us: int, to_us: int) -> None:
        if 0 <= from_us < self.scanner.burn_in_end * WINDOW_US:
            self.scanner.burn_in_end += (to_us - from_us) // WINDOW_US

    def move_burn_in_end(self, end_us: int) -> None:
        self.scanner.burn_in_end = end_us // WINDOW_US

    def relearn(self, device_ids: Array) -> None:
        """These devices start again, on the network's threshold."""
        self.scanner.forget(device_ids)
        if len(self.thresholds):
            self.thresholds[device_ids] = self.thresholds[-1]

    skip, forget = postpone, relearn  # it keeps nothing that the two of a pair would treat differently

    def judged_from_us(self, device_ids: Array) -> Array:
        return np.full(len(device_ids), self.scanner.burn_in_end * WINDOW_US)

    def evictions(self) -> dict[str, int]:
        return {"flows": self.evicted, "names": self.dns.evicted}

    def evicted_by_table(self) -> list[int]:
        return list(self.evictions().values())

    def _places(self, flow_id: Array) -> Array:
        return np.searchsorted(self.flows[:, 0], flow_id)

    def _scan(self, features: pa.Table, end_window: int) -> list[Spans]:
        runs, burn_in_end = [], self.scanner.burn_in_end
        for batch in self.scanner.batches(pack_rows(features, self.scanner.names), end_window):
            part, device = (
                scored(self._name, self._detector, batch),
                batch._steps.unit_device[batch._steps.cell_unit],
            )
            rows = part.rows_before(burn_in_end)
            if rows:
                self.pools.add(device[:rows][device[:rows] > 0], part.score[:rows][device[:rows] > 0])
            if rows < len(batch):
                if not len(self.thresholds):
                    self._calibrate()
                runs.append(part.alarms(self.thresholds, burn_in_end, device))
        return runs

    def _calibrate(self) -> None:
        quantile = self._settings.calibration.quantile
        self.thresholds = self.pools.limits(
            quantile, MAX_WATCHED_DEVICES + 2, scores_needed(quantile), falls_back=True
        ).threshold
        self.thresholds[0], self.pools = np.inf, Pools()
        if np.isinf(self.thresholds[-1]):
            log.warning(
                "warning: burn-in held too little traffic to calibrate %s, which stays silent. Lengthen it.", self._name
            )

    def _findings(self, gates: Spans, from_us: int) -> list[Finding]:
        flows = dict(zip(_FLOW_COLUMNS, self.flows[self._places(gates.key)].T, strict=True))
        is_spared, is_new = self._allowance.spares_flows(pa.table(flows), gates.start), gates.start > from_us
        self.suppressed_alerts += int((is_spared & is_new).sum())
        text = {
            f"{end}_ip": format_addresses(flows[f"{end}_hi"], flows[f"{end}_lo"]) for end in ("src", "dst", "device")
        }
        frame = pl.DataFrame({**flows, **text, "start_us": gates.start, "end_us": gates.end, "is_new": is_new})
        frame = frame.filter(~is_spared)
        return [
            Finding(
                self._name,
                gate["device_id"],
                gate["start_us"],
                gate["end_us"] - self._settings.gate.quarantine_us,
                alert if gate["is_new"] else None,
                gate["flow_id"],
                (gate["src_ip"], gate["proto"], gate["src_port"], gate["dst_ip"], gate["dst_port"]),
            )
            for gate, alert in zip(frame.iter_rows(named=True), flow_alerts(frame, self._settings.gate), strict=True)
        ]

    def _let_go(self, alarms: Spans, gates: Spans, end_window: int) -> None:
        """Keep only what later windows can still need."""
        oldest = end_window - self._settings.gate.m
        self.alarms = alarms._replace(start=np.maximum(alarms.start, oldest)).where(alarms.end > oldest)
        self.gates = gates.where(gates.end > end_window * WINDOW_US)
        live = np.flatnonzero(self.live_until >= end_window)
        if len(live) > MAX_LIVE_FLOWS:
            idlest = live[np.argsort(self.live_until[live], kind="stable")[: len(live) - MAX_LIVE_FLOWS]]
            self.live_until[idlest], self.evicted = end_window - 1, self.evicted + len(idlest)
            scanned = self.scanner.live.flow_id[: self.scanner.live_count]
            self.scanner.live.until[np.searchsorted(scanned, self.flows[idlest, 0])] = end_window - 1
        is_kept = (self.live_until >= end_window) | np.isin(
            self.flows[:, 0], np.append(self.alarms.key, self.gates.key)
        )
        self.flows, self.live_until = self.flows[is_kept], self.live_until[is_kept]
