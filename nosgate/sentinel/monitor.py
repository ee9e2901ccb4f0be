"""Drive the device units over chunks of packets. The same class serves worlds, captures and live streams."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_text, inside
from nosgate.basics.arrays import Array, column, present
from nosgate.basics.clock import SECOND_US
from nosgate.sentinel.reasons import Explanation, explain
from nosgate.sentinel.rules import RULES, policy_for
from nosgate.tracking.tracker import KEY_COLUMNS
from nosgate.udfs import habits, judge, observe
from nosgate.udfs import ledger as at
from nosgate.udfs.jit import grown

MAX_ENTRIES = 1 << 20
FLOW_COLUMNS = (*KEY_COLUMNS, "device_id", "clique_id")
_BY_DEVICE = at.Ledger._fields[: at.Ledger._fields.index("dirty") + 1]


class Finding(NamedTuple):
    """A device is over a limit, and next looked at by `end_us`. The first of an incident has an explanation."""

    device_id: int
    start_us: int
    end_us: int
    opens: Explanation | None


def prepare_flows(flows: pa.Table, is_spared: np.ndarray, device_offset: int = 0) -> observe.Flows:
    """Flows with an allowed end are passed over."""
    columns = [column(flows, name).astype(np.int64) for name in FLOW_COLUMNS]
    prepared = observe.Flows(*columns, np.empty(len(flows), np.int64))  # type: ignore[call-arg]
    prepared.device_id[:] += device_offset
    observe.connection_keys(prepared, is_spared)
    return prepared


class Monitor:
    STATE = ("ledger", "table", "evicted")

    def __init__(
        self, budget_per_device_day: float, local: tuple[str, ...], start_us: int, burn_in_end_us: int
    ) -> None:
        self._policy, self._local = policy_for(budget_per_device_day), local
        self.ledger = at.empty_ledger(1, len(RULES))
        self.start(start_us, burn_in_end_us)
        self.table = np.zeros((4096, 4), np.int64)
        self.evicted = 0
        self._hits = np.empty((0, judge.HIT_WORDS), np.int64)

    def start(self, start_us: int, burn_in_end_us: int) -> None:
        self.ledger.clock[[at.NOW, at.START, at.BURN_IN_END]] = (
            _second(start_us),
            _second(start_us),
            _second(burn_in_end_us),
        )

    def observe(self, packets: pa.Table, flows: observe.Flows, flow_index: Array) -> list[Finding]:
        """`flow_index` gives each packet's place in `flows`."""
        ts_us = column(packets, "ts_us")
        if not len(ts_us):
            return []
        if self.ledger.clock[at.NOW] < at.EPOCH_S <= _second(ts_us[0]):
            self.skip_to(int(ts_us[0]))
        self._grow(int(flows.device_id.max()) + 1)
        is_log = "packet_count" in packets.schema.names and packets["packet_count"].null_count == 0
        counts = column(packets if is_log else packets.slice(0, 0), "packet_count", 1)
        given = observe.Packets(ts_us, np.array(flow_index), column(packets, "size"), counts, *_names(packets))
        row, found = 0, []
        while row < len(ts_us):
            if self.ledger.clock[at.ENTRIES] >= 0.7 * len(self.table):
                self._sweep()
            row = observe.observe(self.ledger, self.table, self._policy, self._hits, flows, given, row)
            found += self._take_hits()
        return found

    def advance(self, now_us: int) -> list[Finding]:
        """Judge all that ends by `now_us`, with no more packets before it."""
        self._grow(1)
        judge.advance(self.ledger, self._policy, self._hits, _second(now_us))
        return self._take_hits()

    def finish(self, last_us: int) -> list[Finding]:
        """Judge the last seconds of an input that has ended."""
        return self.advance((last_us // (10 * SECOND_US) + 1) * 10 * SECOND_US)

    def relearn(self, device_id: int) -> None:
        """Forget the device's history and habits. It learns afresh, and meanwhile is judged as a new device is."""
        self._grow(device_id + 1)
        state = self.ledger.devices[device_id]
        state[[at.LEARNT_S, at.HELD_UNTIL, at.LOUD_UNTIL, at.ROAMS_UNTIL, at.PEAK_MINUTE]] = 0
        state[[at.FIRST_SEEN, at.IS_RELEARNING]] = self.ledger.clock[at.NOW], 1
        for name in ("counts", "history", "contact_keys", "contacts"):
            getattr(self.ledger, name)[device_id] = 0

    def forget(self, device_ids: Array) -> None:
        """Free these ids for other devices."""
        ledger = self.ledger
        for level in range(len(at.BUCKET_S)):
            queued = ledger.dirty[: ledger.clock[at.DIRTY_COUNTS + level], level]
            kept = queued[~np.isin(queued, device_ids)]
            ledger.dirty[: len(kept), level], ledger.clock[at.DIRTY_COUNTS + level] = kept, len(kept)
        for name in _BY_DEVICE[:-1]:
            getattr(ledger, name)[device_ids[device_ids < len(ledger.devices)]] = 0
        is_connection = self.table[:, observe.KEY] & observe.IS_CONNECTION != 0
        self.table[is_connection & np.isin(self.table[:, observe.A] >> 32, device_ids), observe.EXPIRES] = 0

    def is_learning(self, device_id: int) -> bool:
        devices, clock = self.ledger.devices, self.ledger.clock
        is_seen = device_id < len(devices) and devices[device_id, at.FIRST_SEEN] > 0
        return not (is_seen and judge.learnt_for(devices, clock, device_id, clock[at.NOW]))

    def skip_to(self, now_us: int) -> None:
        """Go on as if no time had passed, as between a baseline and the input. What the gap would close is not told."""
        before_s = self.ledger.clock[at.NOW]
        skipped_s, is_burn_in = _second(now_us) - before_s, before_s < self.ledger.clock[at.BURN_IN_END]
        self.advance(now_us)
        ledger = self.ledger
        if is_burn_in:
            ledger.clock[at.START] += skipped_s
            ledger.clock[at.BURN_IN_END] = (
                _second(now_us) if before_s < at.EPOCH_S else ledger.clock[at.BURN_IN_END] + skipped_s
            )
        ledger.devices[:, [at.HELD_UNTIL, at.LOUD_UNTIL]] = 0
        for times in (
            *(ledger.devices[:, field] for field in (at.FIRST_SEEN, at.ROAMS_UNTIL)),
            ledger.contacts[:, :, habits.LAST_CALL],
        ):
            times[times > 0] += skipped_s
        ledger.contacts[:, :, habits.BITS :] = 0

    def _grow(self, devices: int) -> None:
        if devices > len(self.ledger.devices):
            self.ledger = self.ledger._replace(
                **{name: grown(getattr(self.ledger, name), devices) for name in _BY_DEVICE}
            )
        if len(self._hits) < 5 * len(self.ledger.devices) + 256:
            self._hits = np.empty((5 * len(self.ledger.devices) + 256, judge.HIT_WORDS), np.int64)

    def _sweep(self) -> None:
        live = self.table[self.table[:, observe.EXPIRES] > self.ledger.clock[at.NOW]]
        if len(live) > MAX_ENTRIES // 2:
            self.evicted += len(live) - MAX_ENTRIES // 4
            live = live[np.argsort(live[:, observe.EXPIRES], kind="stable")[-MAX_ENTRIES // 4 :]]
        self.table = np.zeros((min(MAX_ENTRIES, max(4096, 1 << (3 * len(live)).bit_length())), 4), np.int64)
        observe.reinsert(live, self.table)
        self.ledger.clock[at.ENTRIES] = len(live)

    def _take_hits(self) -> list[Finding]:
        hits, self.ledger.clock[at.HITS] = self._hits[: self.ledger.clock[at.HITS]], 0
        return [
            Finding(
                int(hit[judge.DEVICE]),
                (int(hit[judge.TIME]) - at.EPOCH_S) * SECOND_US,
                (int(hit[judge.UNTIL]) - at.EPOCH_S) * SECOND_US,
                explain(hit, self._address(hit)) if hit[judge.IS_NEW] else None,
            )
            for hit in hits
            if hit[judge.TIME] >= at.EPOCH_S
        ]

    def _address(self, hit: Array) -> str:
        """The address that the device misbehaved from, unless it forged that."""
        hi, lo = hit[judge.HIT_SAMPLES : judge.HIT_DOMAIN].reshape(-1, 5).T[:2]
        is_own = inside(self._local, hi, lo) | (hi != 0)
        own = Counter(zip(hi[is_own].tolist(), lo[is_own].tolist(), strict=True)).most_common(1)
        return address_text(*(own[0][0] if own else self.ledger.devices[hit[judge.DEVICE], at.ADDRESS_HI :].tolist()))


def _second(ts_us: int) -> int:
    return int(ts_us) // SECOND_US + at.EPOCH_S


def _names(packets: pa.Table) -> tuple[Array, Array, Array]:
    rows = present(packets, "dns_query")
    names = [name.lower().encode() for name in packets["dns_query"].take(rows).to_pylist()] if len(rows) else []
    return rows, np.cumsum([0, *map(len, names)]), np.frombuffer(b"".join(names), np.uint8)
