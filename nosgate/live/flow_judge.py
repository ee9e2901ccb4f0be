"""The paper's detector on a stream: features, scan, thresholds, alarms and gates, a chunk at a time."""

import logging

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import format_addresses
from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import WINDOW_US
from nosgate.detectors.gating import NO_SPANS, Spans, gates_of
from nosgate.detectors.nos import NosDetector
from nosgate.detectors.scan import Scanner, pack_rows
from nosgate.detectors.thresholds import Pools, scores_needed
from nosgate.features import contract_features
from nosgate.features.dns import DnsFeatures
from nosgate.features.group import Links
from nosgate.features.windows import Featuriser
from nosgate.response.alerts import flow_alerts
from nosgate.settings.model import Settings
from nosgate.tables import TABLES
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.roster import MAX_DEVICES
from nosgate.tracking.tracker import KEY_COLUMNS, link_rates

MAX_LIVE_FLOWS = 96_000
_FLOW_COLUMNS = ("flow_id", *KEY_COLUMNS, "device_id", "device_hi", "device_lo")
log = logging.getLogger("nosgate")


class FlowJudge:
    STATE = ("dns", "scanner", "detector", "pools", "thresholds", "flows", "live_until", "alarms", "gates", "evicted")

    def __init__(self, settings: Settings) -> None:
        self._settings, links = settings, Links(link_rates(settings.network)[0])
        self._featuriser = Featuriser(links)
        self.dns = next(group for group in self._featuriser.groups if isinstance(group, DnsFeatures))
        names = contract_features(settings.features.contract or "full")
        self.scanner = Scanner(settings.normaliser, names, links, 0, 0)
        self.detector, self.pools = NosDetector(0, settings.nos, links), Pools()
        # By device, with the network's last. Empty until burn-in ends.
        self.thresholds: Array = np.empty(0, np.float32)
        self.flows: Array = np.empty((0, len(_FLOW_COLUMNS)), np.int64)
        self.live_until: Array = np.empty(0, np.int64)
        self.alarms = self.gates = NO_SPANS
        self.evicted = self.suppressed = 0

    def advance(
        self, packets: pa.Table | None, opened: pa.Table | None, end_window: int, allowance: Allowance
    ) -> pl.DataFrame | None:
        """The gates that are open or were since the last call, with their alerts' columns and `is_new`."""
        from_us, features = self.scanner.window * WINDOW_US, TABLES["features"].arrow_schema.empty_table()
        if packets is not None and opened is not None:
            features = self._featuriser.features(packets, int(packets["ts_us"][0].as_py()) // WINDOW_US, end_window)
            self.flows = np.concatenate([self.flows, np.transpose([column(opened, name) for name in _FLOW_COLUMNS])])
            self.live_until = np.pad(self.live_until, (0, len(opened)))
            # A flow that was evicted here may still be in the tracker. It stays out until it ends.
            features = features.filter(np.isin(column(features, "flow_id"), self.flows[:, 0]))
            self.live_until[self._places(column(features, "flow_id"))] = column(features, "live_until")
        alarms = Spans.union([self.alarms, *self._scan(features, end_window)])
        live_end = np.minimum(self.live_until[self._places(alarms.key)] + 1, end_window)
        gates = Spans.union([self.gates, gates_of(alarms, live_end, self._settings.gate)])
        described = self._described(gates, from_us, allowance) if len(gates.key) else None
        self._let_go(alarms, gates, end_window)
        return described

    def forget(self, device_ids: Array) -> None:
        """These devices start again, on the network's threshold."""
        self.scanner.forget(device_ids)
        if len(self.thresholds):
            self.thresholds[device_ids] = self.thresholds[-1]

    def _places(self, flow_id: Array) -> Array:
        return np.searchsorted(self.flows[:, 0], flow_id)

    def _scan(self, features: pa.Table, end_window: int) -> list[Spans]:
        runs, burn_in_end = [], self.scanner.burn_in_end
        for batch in self.scanner.batches(pack_rows(features, self.scanner.names), end_window):
            part, device = (
                batch._scored("nos", self.detector.score(batch)),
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
            quantile, MAX_DEVICES + 2, scores_needed(quantile), falls_back=True
        ).threshold
        self.thresholds[0], self.pools = np.inf, Pools()
        if np.isinf(self.thresholds[-1]):
            log.warning("warning: burn-in held too little traffic to calibrate nos, which stays silent. Lengthen it.")

    def _described(self, gates: Spans, from_us: int, allowance: Allowance) -> pl.DataFrame:
        flows = dict(zip(_FLOW_COLUMNS, self.flows[self._places(gates.key)].T, strict=True))
        is_allowed, is_new = allowance.spares_flows(pa.table(flows), gates.start), gates.start > from_us
        self.suppressed += int((is_allowed & is_new).sum())
        text = {
            f"{end}_ip": format_addresses(flows[f"{end}_hi"], flows[f"{end}_lo"]) for end in ("src", "dst", "device")
        }
        frame = pl.DataFrame({**flows, **text, "start_us": gates.start, "end_us": gates.end, "is_new": is_new})
        return flow_alerts(frame.filter(~is_allowed), self._settings.gate).with_columns(detector=pl.lit("nos"))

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
