"""Judge each device as a whole, by rules over its connections.

A chunk of rows goes three steps. `Recollection` adds the columns that rules recall. Polars computes each rule's signal. The
scan in `udfs/limits.py` holds the signals against their limits. `Incidents` then groups its hits into alerts.
"""

import copy
import itertools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array, NamedArrays
from nosgate.basics.clock import NEVER, SECOND_US, WINDOW_US
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.judging.context import with_context
from nosgate.engine.judging.incidents import Incidents
from nosgate.engine.judging.interface import Finding, Traffic
from nosgate.engine.judging.recollection import Keys, Recollection, whole_numbers
from nosgate.engine.judging.roles import Roles
from nosgate.engine.judging.rulebook import Rulebook
from nosgate.engine.judging.samples import Samples
from nosgate.model.mutes import Mutes
from nosgate.model.profiles import PROFILES
from nosgate.rules import all_rules
from nosgate.rules.language.peers import is_stranger
from nosgate.rules.language.profiles import judged_as, shown_profile
from nosgate.rules.language.rule import DAY_S, HOUR_S, Rule
from nosgate.settings.model import Alerts, Settings
from nosgate.udfs import ledger, limits
from nosgate.udfs.expiring import LONG_AGO_S, PIECE_ROWS
from nosgate.udfs.jit import grown

# A budget that is ten times smaller raises the least limits by a third.
_STRICTNESS_EXPONENT = 0.12
# When the clock skips ahead, what the rules remember ages by at most this much. Shorter memories can still expire.
_SHORT_MEMORY_S = 6 * 3600
_FINISHING_S = 10  # at the end of the input, steps of up to this length are closed
_LEARNING = ("learns_from_s", "learns_until_s", "network_record")  # the fields of a limit that are saved
_NO_AMOUNTS = {
    **dict.fromkeys(("sent_bytes", "received_bytes", "sent_packets", "unanswered_packets"), 0),
    **{"is_opening": False, "is_first_answer": False, "dns_query": None},
}
log = logging.getLogger("nosgate")


class DeviceJudge:
    STATE: tuple[str, ...] = ("clock", "devices", "by_name", "samples", "incidents", "roles", "unobserved_until_s")
    reads_packets, suppressed_alerts = False, 0

    def __init__(
        self,
        name: str,
        settings: Settings,
        allowance: Allowance,
        up_bps: float,
        rules: Sequence[Rule] | None = None,
        mutes: Mutes | None = None,
    ) -> None:
        self._name, self._allowance, self._budget = name, allowance, settings.alerts.budget_per_device_day
        self._book = Rulebook(all_rules() if rules is None else rules)
        sampled = self._book.signals | {f"{rule}, began": each for rule, each in self._book.beginnings.items()}
        expressions = sampled | {"profile": shown_profile, "judged as": judged_as, "is stranger": is_stranger}
        self._outputs = {name: whole_numbers(each).alias(f"output {name}") for name, each in expressions.items()}
        self._memory, self.samples = Recollection(expressions.values()), Samples(list(sampled))
        self._sampled, self._mutes = list(sampled), mutes or Mutes()
        self.incidents, self.roles = Incidents(self._mutes), Roles()
        self.unobserved_until_s = LONG_AGO_S
        self._limits = self._book.table(up_bps)
        self.failures: dict[str, str] = {}
        # What is added to a saved state learns later than the devices did.
        self._recall_learns_until_s = dict.fromkeys(self._memory.learnt_names, LONG_AGO_S)
        self.clock = np.array([(LONG_AGO_S, LONG_AGO_S, LONG_AGO_S, limits.PRIOR_EXPONENT)], ledger.CLOCK)
        self.devices: Array = np.zeros(0, ledger.DEVICE)
        self._history: Array = np.zeros((0, len(self._limits)), ledger.HISTORY)
        self._figures: Array = np.zeros((0, len(self._limits), ledger.FIGURES_KEPT), ledger.FIGURE)
        steps = (0, len(ledger.STEP_S), ledger.STEPS_KEPT, len(self._book.signals))
        shapes = {"counts": steps, "firsts": steps, "totals": (0, len(self._book.signals))}
        self._by_signal: dict[str, Array] = {name: np.zeros(shape, np.int64) for name, shape in shapes.items()}

    def start(self, start_us: int, burn_in_end_us: int) -> None:
        self.clock["now_s"] = self.clock["start_s"] = start_us // SECOND_US
        self.clock["burn_in_end_s"] = burn_in_end_us // SECOND_US

    def step(self, traffic: Traffic) -> list[Finding]:
        findings = []
        if traffic.progress is not None and len(rows := self._own_calls(self.roles.added_to(traffic.progress))):
            second = rows["start_us"].to_numpy() // SECOND_US
            for first, stop in itertools.pairwise(self._cuts(rows["device_id"].to_numpy(), second)):
                findings += self._judge(rows[first:stop], second[first:stop])
        return findings + self._advance(traffic.end_us // SECOND_US)

    def finish(self, rest: Traffic, last_us: int) -> list[Finding]:
        return self.step(rest) + self._advance((last_us // SECOND_US // _FINISHING_S + 1) * _FINISHING_S)

    def skip(self, from_us: int, to_us: int) -> None:
        from_s, to_s = from_us // SECOND_US, to_us // SECOND_US
        # Close the steps that end during the skipped time. Their hits are not reported.
        self._advance(to_s)
        self._move_learning(from_s if from_s >= 0 else LONG_AGO_S, to_s - from_s)  # what has been judged stays so
        if from_s < 0:  # a baseline has ended, and with it the burn-in
            self.move_burn_in_end(to_us)
        self.devices["held_until_s"] = LONG_AGO_S
        self.incidents.forget(np.arange(len(self.devices)))
        for table in self._memory.tables.values():
            expires_s = table.entries["expires_s"]
            expires_s[expires_s < to_s] += max(0, to_s - from_s - _SHORT_MEMORY_S)

    def postpone(self, from_us: int, to_us: int) -> None:
        self.unobserved_until_s = to_us // SECOND_US
        self._move_learning(from_us // SECOND_US, self.unobserved_until_s - from_us // SECOND_US)

    def _move_learning(self, after_s: int, by_s: int) -> None:
        """Move in time all learning that ends after that second."""
        for rows, *times in (
            (self.clock, "start_s", "burn_in_end_s"),
            (self.devices, "learns_from_s", "learns_until_s"),
            (self._limits, "learns_from_s", "learns_until_s"),
        ):
            is_moved = rows[times[-1]] > after_s
            for name in times:
                rows[name][is_moved] += by_s
        self._recall_learns_until_s = {
            name: until_s + by_s * (until_s > after_s) for name, until_s in self._recall_learns_until_s.items()
        }

    @property
    def began_us(self) -> int:
        """When it began to learn, if all the time since had been observed."""
        return int(self.clock["start_s"][0]) * SECOND_US

    def close_steps(self) -> list[Finding]:
        """No more rows will come. The steps that are open are judged when their time is over."""
        return self._advance(int(self.clock["now_s"][0]) + ledger.STEP_S[-1])

    def rewound(self, to_us: int, keeps_peaks: bool = True, is_as_wise: bool = False) -> "DeviceJudge":
        """A copy that stands at an earlier time. It knows the devices and their peers, and has no counts or incidents.

        Devices learn in it when they did, or with `is_as_wise` have learnt as much as by now. It shares what is not
        replaced here, so a new field that judging changes needs a line.
        """
        judge = copy.copy(self)
        judge.clock, judge._limits, judge.devices = self.clock.copy(), self._limits.copy(), self.devices.copy()
        if is_as_wise:
            judge.unobserved_until_s = LONG_AGO_S
            judge._move_learning(LONG_AGO_S, to_us // SECOND_US - int(self.clock["now_s"][0]))
        judge.clock["now_s"] = to_us // SECOND_US
        judge.devices[["last_s", "held_until_s"]], judge.devices[["open_levels", "is_in_incident"]] = LONG_AGO_S, 0
        judge._history = self._history.copy() if keeps_peaks else np.zeros_like(self._history)
        judge._figures = np.zeros_like(self._figures)
        judge._by_signal = {part: np.zeros(values.shape, np.int64) for part, values in self._by_signal.items()}
        judge._memory, judge.samples = self._memory.lasting(), Samples(self._sampled)
        judge.incidents, judge.roles = Incidents(self._mutes), copy.deepcopy(self.roles)
        return judge

    def add_habits_of(self, pupil: "DeviceJudge") -> None:
        """From a copy without peaks, which has seen other traffic of the same time. So their figures add up."""
        for name in ("highest_peak", "second_peak", "third_peak", "record", "anchor", "typical"):
            self._history[name] += pupil._history[name]
        self._memory.tables |= {name: pupil._memory.tables[name] for name in self._memory.learnt_names}

    def move_burn_in_end(self, end_us: int) -> None:
        self.clock["burn_in_end_s"] = end_us // SECOND_US
        self._plan_learning(np.flatnonzero(self.devices["is_seen"]))

    def relearn(self, device_ids: Array) -> None:
        """Meanwhile they are judged as new devices are, but may do up to twice what they were reported for."""
        self._grow_for(device_ids)
        highest_hits = self._history["highest_hit"][device_ids]
        given_profiles = self.devices["given_profile"][device_ids]
        self.forget(device_ids)
        self.devices["given_profile"][device_ids] = given_profiles
        self._meet(device_ids, np.repeat(self.clock["now_s"], len(device_ids)), is_relearning=True)
        self._history["highest_hit"][device_ids] = highest_hits
        for place, entry in enumerate(self._book.entries):
            highest = highest_hits[:, self._limits["signal"] == self._limits["signal"][place]].max(axis=1)
            # A count over an hour or more may not have reached its full size when the device was reported. So if this
            # signal had a hit, such a limit is switched off while the device is relearnt.
            is_slow = entry.steps * entry.step_s >= HOUR_S
            self._history["spared"][device_ids, place] = np.where(
                is_slow & (highest > 0), np.inf, limits.SPARED_MARGIN * highest
            )

    def forget(self, device_ids: Array) -> None:
        known = device_ids[device_ids < len(self.devices)]
        for values in (self.devices, self._history, self._figures, *self._by_signal.values()):
            values[known] = 0
        self.samples.forget(device_ids)
        self.incidents.forget(device_ids)
        for table in self._memory.tables.values():
            table.forget(device_ids)

    def judged_from_us(self, device_ids: Array) -> Array:
        self._grow_for(device_ids)
        devices = self.devices[device_ids]
        return np.where(devices["is_seen"], devices["learns_until_s"] * SECOND_US, NEVER * WINDOW_US)

    def profiles(self, device_ids: Array) -> list[str]:
        self._grow_for(device_ids)
        places = self.devices[device_ids][["given_profile", "profile"]].tolist()
        return [list(PROFILES)[given - 1 if given else shown] for given, shown in places]

    def set_profile(self, device_id: int, profile: str | None) -> None:
        """The owner's word. None takes it back."""
        self._grow_for(np.array([device_id]))
        self.devices["given_profile"][device_id] = 0 if profile is None else 1 + list(PROFILES).index(profile)

    def evictions(self) -> dict[str, int]:
        return {"connections": sum(self.evicted_by_table())}

    def evicted_by_table(self) -> list[int]:
        return [table.evicted for table in self._memory.tables.values()]

    @property
    def by_name(self) -> NamedArrays:
        """What belongs to one signal, limit or recall is saved under its name, so that rules can come and go."""
        saved = NamedArrays()
        for (part, values), (place, name) in itertools.product(self._by_signal.items(), enumerate(self._book.signals)):
            saved[f"{part} of {name}"] = values[..., place]
        for place, entry in enumerate(self._book.entries):
            saved[f"history of {entry.name}"] = self._history[:, place]
            saved[f"figures of {entry.name}"] = self._figures[:, place]
            saved[f"learning of {entry.name}"] = np.array([self._limits[place][name] for name in _LEARNING], float)
        saved |= {f"memory of {name}": table.live for name, table in self._memory.tables.items()}
        saved |= {
            f"learning of memory {name}": np.array(until_s) for name, until_s in self._recall_learns_until_s.items()
        }
        return saved

    @by_name.setter
    def by_name(self, saved: NamedArrays) -> None:
        def emptied(values: Array) -> Array:
            return np.zeros((len(self.devices), *values.shape[1:]), values.dtype)

        self._history, self._figures = emptied(self._history), emptied(self._figures)
        self._by_signal = {part: emptied(values) for part, values in self._by_signal.items()}
        now_s = int(self.clock["now_s"][0])
        until_s = now_s + max(self._learning_s, limits.LEAST_HISTORY_S)
        if self.clock["start_s"][0] == LONG_AGO_S:  # it was saved before any traffic
            return
        for (part, values), (place, name) in itertools.product(self._by_signal.items(), enumerate(self._book.signals)):
            values[..., place] = saved.get(f"{part} of {name}", 0)
        for place, entry in enumerate(self._book.entries):
            self._history[:, place] = saved.get(f"history of {entry.name}", 0)
            self._figures[:, place] = saved.get(f"figures of {entry.name}", 0)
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
        is_judged = self.meet_devices_of(progress) & progress["is_outbound"].to_numpy()
        # A world has no such column, since it has no resolver of its own.
        if "is_forwarded" in progress and (is_forwarded := progress["is_forwarded"].to_numpy()).any():
            # A resolver learns from them whom it asks, and no amounts.
            is_learning = progress["start_us"].to_numpy() < self.judged_from_us(progress["device_id"].to_numpy())
            is_judged &= ~is_forwarded | (is_learning & progress["is_answered"].to_numpy())
            progress = progress.with_columns(
                pl.when(~pl.col("is_forwarded")).then(name).otherwise(nothing).alias(name)
                for name, nothing in _NO_AMOUNTS.items()
            )
        return progress if is_judged.all() else progress.filter(is_judged)

    def meet_devices_of(self, progress: pl.DataFrame) -> Array:
        """The new ones begin to learn. Returns which rows are neither spared nor sent to a group."""
        device_id, ts_us, peer_hi, peer_lo, is_to_group = (
            progress[name].to_numpy() for name in ("device_id", "start_us", "peer_hi", "peer_lo", "is_to_group")
        )
        is_judged = ~is_to_group & ~self._allowance.spares(device_id, ts_us, peer_hi, peer_lo)
        self._grow_for(device_id)
        strangers = np.flatnonzero(is_judged & ~self.devices["is_seen"][device_id])
        if len(strangers):
            new_ids, firsts = np.unique(device_id[strangers], return_index=True)
            # A long connection may have begun while nothing was observed.
            observed_from_s = max(self.unobserved_until_s, self.clock["start_s"][0])
            self._meet(new_ids, (ts_us[strangers[firsts]] // SECOND_US).clip(observed_from_s), is_relearning=False)
        return np.asarray(is_judged)

    def _meet(self, device_ids: Array, first_s: Array, is_relearning: bool) -> None:
        fields: dict[str, Any] = {"is_seen": True, "is_relearning": is_relearning, "learns_from_s": first_s}
        for name, value in (fields | dict.fromkeys(("last_s", "held_until_s", "ripened_s"), LONG_AGO_S)).items():
            self.devices[name][device_ids] = value
        self._plan_learning(device_ids)

    def _plan_learning(self, device_ids: Array) -> None:
        """A device that saw half of the burn-in is ready at its end. One that comes later learns for as long, up to a day."""
        devices, burn_in_end_s = self.devices[device_ids], self.clock["burn_in_end_s"][0]
        came_in_time = (devices["learns_from_s"] < burn_in_end_s) & ~devices["is_relearning"]
        needed_s = np.maximum(np.where(came_in_time, self._learning_s // 2, self._learning_s), limits.LEAST_HISTORY_S)
        self.devices["learns_until_s"][device_ids] = np.maximum(burn_in_end_s, devices["learns_from_s"] + needed_s)

    def _cuts(self, device_id: Array, second: Array) -> list[int]:
        """Where pieces begin and end. Each costs 10 ms for Polars to plan, so they are as few as can be.

        What a device learns in a piece is used only from the next. So a cut must lie between its last row of learning
        and its first row after.
        """
        is_learning = second < self.devices["learns_until_s"][device_id]
        last_learning, first_after = np.full(len(self.devices), -1), np.full(len(self.devices), len(second))
        np.maximum.at(last_learning, device_id[is_learning], np.flatnonzero(is_learning))
        np.minimum.at(first_after, device_id[~is_learning], np.flatnonzero(~is_learning))
        cuts = [0]
        for device in np.argsort(first_after).tolist():
            if last_learning[device] >= cuts[-1]:
                cuts.append(int(first_after[device]))
        of_recalls = np.searchsorted(second, list(self._recall_learns_until_s.values())).tolist()
        return sorted({*cuts, *of_recalls, *range(0, len(second), PIECE_ROWS), len(second)})

    def _judge(self, rows: pl.DataFrame, second: Array) -> list[Finding]:
        keys = Keys(rows, second)
        learns_from_s, learns_until_s = (
            self.devices[name][keys.device_id] for name in ("learns_from_s", "learns_until_s")
        )
        learnt_s = (learns_until_s - learns_from_s) * (second >= learns_until_s)
        rows = keys.rows = with_context(keys, learnt_s, self.devices["given_profile"][keys.device_id] - 1)

        def is_learning(recall: str) -> Array:
            return np.asarray(second < np.maximum(learns_until_s, self._recall_learns_until_s[recall]))

        recalled = self._memory.recalled(rows, keys, is_learning)
        outputs = np.array(self._computed(recalled))
        amounts, (profiles, judged_profiles, strangers) = outputs[:-3], outputs[-3:]
        self.devices["profile"][keys.device_id] = profiles  # the last row of each counts
        self._book.keep_beginnings_of_signs(amounts)
        self.samples.add(rows, strangers > 0, amounts)
        start_us, signals = rows["start_us"].to_numpy(writable=True), amounts[: len(self._book.signals)]
        hits, is_held = limits.scan(self._ledger(), start_us, keys.device_id, judged_profiles, signals, int(second[-1]))
        self._memory.learn(recalled, keys, lambda recall: is_learning(recall) & ~is_held)
        return self._findings(hits)

    def _computed(self, rows: pl.DataFrame) -> list[Array]:
        try:
            return [
                output.to_numpy() for output in rows.with_columns(self._outputs.values()).get_columns()[rows.width :]
            ]
        except pl.exceptions.PolarsError:
            return [self._computed_alone(rows, *each) for each in self._outputs.items()]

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

    def _advance(self, now_s: int) -> list[Finding]:
        none = np.empty(0, np.int64)
        no_signals = np.empty((len(self._book.signals), 0), np.int64)
        return self._findings(limits.scan(self._ledger(), none, none, none, no_signals, int(now_s))[0])

    def _ledger(self) -> ledger.Ledger:
        strictness = (Alerts().budget_per_device_day / self._budget) ** _STRICTNESS_EXPONENT
        counts, firsts_us, totals = self._by_signal.values()
        return ledger.Ledger(
            self.clock,
            self._limits,
            self.devices,
            self._history,
            self._figures,
            counts,
            firsts_us,
            totals,
            self._budget,
            strictness,
        )

    def _findings(self, hits: Array) -> list[Finding]:
        findings = []
        for hit in hits[np.lexsort((hits["device_id"], hits["time_s"]))]:
            device_id, start_us = int(hit["device_id"]), int(hit["time_s"]) * SECOND_US
            entry = self._book.entries[hit["limit"]]
            for incident, gate_s, alert in self.incidents.take(entry, hit, self.samples):
                finding = Finding(self._name, device_id, start_us, start_us + gate_s * SECOND_US, alert)
                findings.append(
                    finding._replace(
                        incident_id=incident.incident_id, so_far=incident.so_far(), is_muted=incident.is_muted
                    )
                )
        return findings

    def _grow_for(self, device_ids: Array) -> None:
        if (devices := int(device_ids.max(initial=0)) + 1) > len(self.devices):
            self.devices, self._history = grown(self.devices, devices), grown(self._history, devices)
            self._figures = grown(self._figures, devices)
            self._by_signal = {part: grown(values, devices) for part, values in self._by_signal.items()}
