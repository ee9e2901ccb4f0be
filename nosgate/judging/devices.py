"""Judge each device as a whole, by rules over its connections.

A chunk of rows goes three steps. `Memory` adds the columns that rules recall. Polars computes each rule's signal. The
scan in `udfs/evidence.py` holds the signals against their limits.
"""

import itertools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array, NamedArrays
from nosgate.basics.clock import NEVER, SECOND_US, WINDOW_US
from nosgate.connections.domains import registrable_domains
from nosgate.judging.interface import Finding, Traffic
from nosgate.judging.memory import Keys, Memory, whole_numbers
from nosgate.judging.reasons import explain
from nosgate.judging.rulebook import Rulebook
from nosgate.judging.samples import Samples
from nosgate.rules import all_rules
from nosgate.rules.language.rule import DAY_S, Rule
from nosgate.rules.language.terms import is_computer
from nosgate.settings.model import Alerts, Settings
from nosgate.tracking.allowance import Allowance
from nosgate.udfs import evidence
from nosgate.udfs.expiring import LONG_AGO_S
from nosgate.udfs.jit import grown

# A budget that is ten times smaller raises the least limits by a third.
_STRICTNESS_EXPONENT = 0.12
_MOST_ROWS = 8192  # at a time, since each row has some sixty columns on its way
_SHORT_MEMORY_S = 6 * 3600  # what is remembered no longer than this does not outlast a skip of the clock
_FINISHING_S = 10  # at the end of the input, steps of up to this length are closed
_LEARNING = ("learns_from_s", "learns_until_s", "network_record")  # the fields of a limit that are saved
log = logging.getLogger("nosgate")


class DeviceJudge:
    STATE: tuple[str, ...] = ("clock", "devices", "by_name", "samples")
    reads_packets, suppressed_alerts = False, 0

    def __init__(
        self, name: str, settings: Settings, allowance: Allowance, rules: Sequence[Rule] | None = None
    ) -> None:
        self._name, self._allowance, self._budget = name, allowance, settings.alerts.budget_per_device_day
        self._book = Rulebook(all_rules() if rules is None else rules)
        expressions = [*self._book.signals.values(), is_computer]
        self._outputs = [whole_numbers(each).alias(f"output {place}") for place, each in enumerate(expressions)]
        self._memory, self.samples = Memory(expressions), Samples(list(self._book.signals))
        self._limits = self._book.table()
        self.failures: dict[str, str] = {}
        # What is added to a saved state learns later than the devices did.
        self._recall_learns_until_s = dict.fromkeys(self._memory.learnt_names, LONG_AGO_S)
        self.clock = np.array([(LONG_AGO_S, LONG_AGO_S, LONG_AGO_S, evidence.PRIOR_EXPONENT)], evidence.CLOCK)
        self.devices: Array = np.zeros(0, evidence.DEVICE)
        self._history: Array = np.zeros((0, len(self._limits)), evidence.HISTORY)
        self._counts: Array = np.zeros(
            (0, len(evidence.STEP_S), evidence.STEPS_KEPT, len(self._book.signals)), np.int64
        )

    def start(self, start_us: int, burn_in_end_us: int) -> None:
        self.clock["now_s"] = self.clock["start_s"] = start_us // SECOND_US
        self.clock["burn_in_end_s"] = burn_in_end_us // SECOND_US

    def step(self, traffic: Traffic) -> list[Finding]:
        findings = []
        if traffic.progress is not None and len(rows := self._own_calls(traffic.progress)):
            second = rows["start_us"].to_numpy() // SECOND_US
            # What is learnt in a piece is used only from the next, so a piece ends wherever some learning does.
            ends_s = np.append(self.devices["learns_until_s"], list(self._recall_learns_until_s.values()))
            cuts = np.union1d(np.searchsorted(second, ends_s), [*range(0, len(rows), _MOST_ROWS), len(rows)]).tolist()
            for first, stop in itertools.pairwise(cuts):
                findings += self._judge(rows[first:stop], second[first:stop])
        return findings + self._advance(traffic.end_us // SECOND_US)

    def finish(self, rest: Traffic, last_us: int) -> list[Finding]:
        return self.step(rest) + self._advance((last_us // SECOND_US // _FINISHING_S + 1) * _FINISHING_S)

    def skip(self, from_us: int, to_us: int) -> None:
        from_s, to_s = from_us // SECOND_US, to_us // SECOND_US
        self._advance(to_s)  # what the gap closes is not told
        length_s, earlier = to_s - from_s, self.devices["is_seen"] & (self.devices["learns_from_s"] <= from_s)
        for times in (self.clock["start_s"], self.clock["burn_in_end_s"]):
            times += length_s
        for name in ("learns_from_s", "learns_until_s"):
            self.devices[name][earlier] += length_s
            self._limits[name] += length_s
        self._recall_learns_until_s = {
            name: until_s + length_s for name, until_s in self._recall_learns_until_s.items()
        }
        if from_s < 0:  # a baseline has ended, and with it the burn-in
            self.clock["burn_in_end_s"] = to_s
            self._plan_learning(np.flatnonzero(earlier))
        self.devices["held_until_s"] = self.devices["loud_until_s"] = LONG_AGO_S
        for table in self._memory.tables.values():
            expires_s = table.entries["expires_s"]
            expires_s[expires_s < to_s] += max(0, length_s - _SHORT_MEMORY_S)

    def relearn(self, device_ids: Array) -> None:
        """Meanwhile they are judged as new devices are."""
        self.forget(device_ids)
        self._meet(device_ids, np.repeat(self.clock["now_s"], len(device_ids)), is_relearning=True)

    def forget(self, device_ids: Array) -> None:
        known = device_ids[device_ids < len(self.devices)]
        self.devices[known], self._history[known], self._counts[known] = 0, 0, 0
        self.samples.forget(device_ids)
        for table in self._memory.tables.values():
            table.forget(device_ids)

    def judged_from_us(self, device_ids: Array) -> Array:
        self._grow(int(device_ids.max(initial=0)) + 1)
        devices = self.devices[device_ids]
        return np.where(devices["is_seen"], devices["learns_until_s"] * SECOND_US, NEVER * WINDOW_US)

    def evictions(self) -> dict[str, int]:
        return {"connections": sum(table.evicted for table in self._memory.tables.values())}

    @property
    def by_name(self) -> NamedArrays:
        """What belongs to one signal, limit or recall is saved under its name, so that rules can come and go."""
        saved = NamedArrays(
            {f"counts of {name}": self._counts[..., place] for place, name in enumerate(self._book.signals)}
        )
        for place, entry in enumerate(self._book.entries):
            saved[f"history of {entry.name}"] = self._history[:, place]
            saved[f"learning of {entry.name}"] = np.array([self._limits[place][name] for name in _LEARNING], float)
        saved |= {f"memory of {name}": table.live for name, table in self._memory.tables.items()}
        saved |= {
            f"learning of memory {name}": np.array(until_s) for name, until_s in self._recall_learns_until_s.items()
        }
        return saved

    @by_name.setter
    def by_name(self, saved: NamedArrays) -> None:
        self._history, self._counts = (
            np.zeros((len(self.devices), *each.shape[1:]), each.dtype) for each in (self._history, self._counts)
        )
        now_s = int(self.clock["now_s"][0])
        until_s = now_s + max(self._learning_s, evidence.LEAST_HISTORY_S)
        if self.clock["start_s"][0] == LONG_AGO_S:  # it was saved before any traffic
            return
        for place, name in enumerate(self._book.signals):
            self._counts[..., place] = saved.get(f"counts of {name}", 0)
        for place, entry in enumerate(self._book.entries):
            self._history[:, place] = saved.get(f"history of {entry.name}", 0)
            for name, value in zip(_LEARNING, saved.get(f"learning of {entry.name}", (now_s, until_s, 0)), strict=True):
                self._limits[place][name] = value
        for name, table in self._memory.tables.items():
            table.live = saved.get(f"memory of {name}", table.live).astype(table.entries.dtype)
        for name in self._recall_learns_until_s:
            self._recall_learns_until_s[name] = int(saved.get(f"learning of memory {name}", until_s))

    @property
    def _learning_s(self) -> int:
        """How long something that comes after burn-in has to learn."""
        return int(min(self.clock["burn_in_end_s"][0] - self.clock["start_s"][0], DAY_S))

    def _own_calls(self, progress: pl.DataFrame) -> pl.DataFrame:
        """Only what a device does as a client counts, so being scanned or served from is never held against it."""
        device_id, ts_us, peer_hi, peer_lo, is_to_group, is_outbound = (
            progress[name].to_numpy()
            for name in ("device_id", "start_us", "peer_hi", "peer_lo", "is_to_group", "is_outbound")
        )
        is_judged = ~is_to_group & ~self._allowance.spares(device_id, ts_us, peer_hi, peer_lo)
        self._grow(int(device_id.max(initial=0)) + 1)
        strangers = np.flatnonzero(is_judged & ~self.devices["is_seen"][device_id])
        if len(strangers):
            new_ids, firsts = np.unique(device_id[strangers], return_index=True)
            self._meet(new_ids, ts_us[strangers[firsts]] // SECOND_US, is_relearning=False)
        is_judged &= is_outbound
        return progress if is_judged.all() else progress.filter(is_judged)

    def _meet(self, device_ids: Array, first_s: Array, is_relearning: bool) -> None:
        self._grow(int(device_ids.max(initial=0)) + 1)
        fields: dict[str, Any] = {"is_seen": True, "is_relearning": is_relearning, "learns_from_s": first_s}
        for name, value in (
            fields | dict.fromkeys(("last_s", "held_until_s", "loud_until_s", "ripened_s"), LONG_AGO_S)
        ).items():
            self.devices[name][device_ids] = value
        self._plan_learning(device_ids)

    def _plan_learning(self, device_ids: Array) -> None:
        """A device that saw half of the burn-in is ready at its end. One that comes later learns for as long, up to a day."""
        devices, burn_in_end_s = self.devices[device_ids], self.clock["burn_in_end_s"][0]
        came_in_time = (devices["learns_from_s"] < burn_in_end_s) & ~devices["is_relearning"]
        needed_s = np.maximum(np.where(came_in_time, self._learning_s // 2, self._learning_s), evidence.LEAST_HISTORY_S)
        self.devices["learns_until_s"][device_ids] = np.maximum(burn_in_end_s, devices["learns_from_s"] + needed_s)

    def _judge(self, rows: pl.DataFrame, second: Array) -> list[Finding]:
        keys = Keys(rows := self._with_context(rows, second), second)
        learns_until_s = self.devices["learns_until_s"][keys.device_id]

        def is_learning(recall: str) -> Array:
            return np.asarray(second < np.maximum(learns_until_s, self._recall_learns_until_s[recall]))

        recalled = self._memory.recalled(rows, keys, is_learning)
        *signals, computers = self._computed(recalled)
        self.samples.add(rows, matrix := np.array(signals))
        hits, is_held = evidence.scan(self._ledger(), second, keys.device_id, computers > 0, matrix, int(second[-1]))
        self._memory.learn(recalled, keys, lambda recall: is_learning(recall) & ~is_held)
        return self._findings(hits)

    def _computed(self, rows: pl.DataFrame) -> list[Array]:
        try:
            return [output.to_numpy() for output in rows.with_columns(self._outputs).get_columns()[rows.width :]]
        except pl.exceptions.PolarsError:
            names = [*self._book.signals, "is_computer"]
            return [self._computed_alone(rows, *each) for each in zip(names, self._outputs, strict=True)]

    def _computed_alone(self, rows: pl.DataFrame, name: str, output: pl.Expr) -> Array:
        """A rule from another package that fails on some row must not stop the others."""
        try:
            return rows.with_columns(output).to_series(-1).to_numpy()
        except pl.exceptions.PolarsError as error:
            if name not in self.failures:
                self.failures[name] = (
                    f"The rule {name!r} failed on some traffic, and counted nothing there: {str(error).splitlines()[0]}"
                )
                log.warning("warning: %s", self.failures[name])
            return np.zeros(len(rows), np.int64)

    def _with_context(self, rows: pl.DataFrame, second: Array) -> pl.DataFrame:
        devices = self.devices[rows["device_id"].to_numpy()]
        learnt_s = (devices["learns_until_s"] - devices["learns_from_s"]) * (second >= devices["learns_until_s"])
        queries = domains = rows["dns_query"]
        if queries.null_count() < len(queries):
            queries = queries.str.to_lowercase()
            domains = registrable_domains(queries)
        return rows.drop("dns_query").hstack([queries, domains.alias("dns_domain"), pl.Series("learnt_s", learnt_s)])

    def _advance(self, now_s: int) -> list[Finding]:
        none = np.empty(0, np.int64)
        no_signals = np.empty((len(self._book.signals), 0), np.int64)
        return self._findings(evidence.scan(self._ledger(), none, none, none > 0, no_signals, int(now_s))[0])

    def _ledger(self) -> evidence.Ledger:
        strictness = (Alerts().budget_per_device_day / self._budget) ** _STRICTNESS_EXPONENT
        return evidence.Ledger(
            self.clock, self._limits, self.devices, self._history, self._counts, self._budget, strictness
        )

    def _findings(self, hits: Array) -> list[Finding]:
        findings = []
        for hit in hits[np.lexsort((hits["device_id"], hits["time_s"]))]:
            entry, limit = self._book.entries[hit["limit"]], self._limits[hit["limit"]]
            device_id, time_us, alert = int(hit["device_id"]), int(hit["time_s"]) * SECOND_US, None
            if hit["opens_incident"]:
                since_us = time_us - entry.steps * entry.step_s * SECOND_US
                alert = explain(entry, hit, self.samples.behind(device_id, limit["signal"], since_us, time_us))
            findings.append(Finding(self._name, device_id, time_us, time_us + int(limit["lasts_s"]) * SECOND_US, alert))
        return findings

    def _grow(self, devices: int) -> None:
        self.devices, self._history, self._counts = (
            grown(each, devices) for each in (self.devices, self._history, self._counts)
        )
