"""Group hits into incidents, each of which is one alert, and keep their totals.

A hit belongs to an earlier incident of its device in four cases:

- it is of the same kind, has the same targets, and comes within three hours;
- it has the same targets as one that is still running, so that two rules have seen the same traffic;
- its targets are scattered, as those of a scan are, and a running one has the same signal or the same service;
- it is a sign about a nameless address, which took over on the same service when that of an earlier one fell silent.
"""

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US
from nosgate.judging.reasons import Wording, explain
from nosgate.judging.rulebook import Entry
from nosgate.judging.samples import Samples
from nosgate.judging.targets import Targets
from nosgate.rules.language.rule import RETURNS_WITHIN_S, Sign
from nosgate.store.files import Document
from nosgate.udfs.evidence import hold_s

_LOOK_EVERY_S = 10  # at the targets of a signal that hits every second
_STEADY_S = 2  # hits that are no further apart than this are one outburst
_MOST_TARGETS = 600  # the first half stays, since a scan that returns begins where it did before
_MOST_INCIDENTS = 32  # of one device; beyond that, a hit joins the latest of its kind


@dataclass
class Incident:
    incident_id: int
    kind: str
    rule: str
    wording: Wording
    reason: str
    began_us: int
    last_us: int
    hit_s: int  # when it was last hit
    runs_until_s: int
    counted_up_to: int  # the device's total of the rule's signal, at the last hit
    total: int
    first_total: int  # and `first_us`: of its first stretch, before any pause
    first_us: int
    returns: int = 0
    targets: list[str] = field(default_factory=list)
    looks_s: dict[str, tuple[int, int]] = field(
        default_factory=dict
    )  # by signal: its last hit, and last look at targets

    def so_far(self) -> Document:
        return {"reason": self.reason, "began_us": self.began_us, "last_us": self.last_us}

    def note_targets(self, targets: Targets) -> None:
        every = list(dict.fromkeys([*self.targets, *targets.peers, *targets.networks, *targets.services]))
        half = _MOST_TARGETS // 2
        self.targets = every[:half] + every[half:][-half:]

    def note_hit(self, entry: Entry, hit: Any, lasts_s: int, last_us: int) -> None:
        now_s = int(hit["time_s"])
        has_paused = now_s > self.runs_until_s
        self.hit_s, self.runs_until_s = now_s, max(self.runs_until_s, now_s + hold_s(lasts_s))
        self.last_us = max(self.last_us, last_us)
        if isinstance(entry.limit, Sign):
            return
        self.returns += has_paused
        if entry.rule.name == self.rule and (added := int(hit["total"]) - self.counted_up_to):
            self.counted_up_to = int(hit["total"])
            self.total += min(added, int(hit["since_began"])) if has_paused else added
            if not self.returns:
                self.first_total, self.first_us = self.total, self.last_us - self.began_us
            self.reason = self.wording.in_all(self.first_total, self.first_us / SECOND_US, self.returns, self.total)

    def note_sign(self, entry: Entry, samples: pl.DataFrame) -> None:
        """Its rows bring their own totals."""
        self.began_us = min(self.began_us, _began_us(samples))
        if entry.rule.name == self.rule:
            self.total = max(self.total, samples["amount"][-1])
            self.reason = self.wording.in_all(self.total, (self.last_us - self.began_us) / SECOND_US, 0, self.total)


class Incidents:
    STATE = ("saved", "next_id")

    def __init__(self) -> None:
        self._of_device: dict[int, list[Incident]] = {}  # the latest to be opened comes first
        self.next_id = 0

    @property
    def saved(self) -> Array:
        plain = {device_id: list(map(dataclasses.asdict, own)) for device_id, own in self._of_device.items()}
        return np.frombuffer(json.dumps(plain).encode(), np.uint8)

    @saved.setter
    def saved(self, text: Array) -> None:
        self._of_device = {
            int(device_id): [Incident(**each | {"wording": Wording(**each["wording"])}) for each in own]
            for device_id, own in json.loads(text.tobytes()).items()
        }

    def forget(self, device_ids: Array) -> None:
        for device_id in device_ids.tolist():
            self._of_device.pop(device_id, None)

    def take(
        self, entry: Entry, hit: Any, lasts_s: int, samples: Samples
    ) -> Iterator[tuple[Incident, Document | None]]:
        """The incidents that the hit belongs to, each with its alert if it is new. Only a sign can have several."""
        device_id, now_s = int(hit["device_id"]), int(hit["time_s"])
        recent = self._of_device[device_id] = [
            each for each in self._of_device.get(device_id, ()) if now_s <= each.hit_s + RETURNS_WITHIN_S
        ]
        if incident := _in_steady_outburst(recent, entry.signal, now_s):
            incident.looks_s[entry.signal] = now_s, incident.looks_s[entry.signal][1]
            incident.note_hit(entry, hit, lasts_s, samples.last_us(device_id, entry.signal, now_s * SECOND_US))
            yield incident, None
            return
        for rows in _rows_behind(entry, hit, samples):
            targets, alert = Targets.of(rows), None
            incident = _continued(recent, entry, targets, now_s) or _moved(recent, entry, targets, rows)
            if incident is None:
                alert, wording = explain(entry, hit, rows)
                recent.insert(0, incident := self._opened(entry, hit, rows, wording))
            incident.looks_s[entry.signal] = now_s, now_s
            incident.note_targets(targets)
            incident.note_hit(entry, hit, lasts_s, max(rows["last_us"]))
            if isinstance(entry.limit, Sign):
                incident.note_sign(entry, rows)
            yield incident, alert and alert | incident.so_far()

    def _opened(self, entry: Entry, hit: Any, rows: pl.DataFrame, wording: Wording) -> Incident:
        self.next_id += 1
        limit, now_s, last_us = entry.limit, int(hit["time_s"]), max(rows["last_us"])
        began_us, total = (
            (_began_us(rows), 0) if isinstance(limit, Sign) else (int(hit["began_us"]), int(hit["since_began"]))
        )
        return Incident(
            incident_id=self.next_id,
            kind=entry.rule.kind,
            rule=entry.rule.name,
            wording=wording,
            reason="" if isinstance(limit, Sign) else wording.at_first(int(hit["figure"]), limit.measure != "sum"),
            began_us=began_us,
            last_us=last_us,
            hit_s=now_s,
            runs_until_s=now_s,
            counted_up_to=int(hit["total"]),
            total=total,
            first_total=total,
            first_us=last_us - began_us,
        )


def _began_us(sign_rows: pl.DataFrame) -> int:
    return int(min(sign_rows["began_us" if "began_us" in sign_rows.columns else "start_us"]))


def _rows_behind(entry: Entry, hit: Any, samples: Samples) -> list[pl.DataFrame]:
    """The signs of one minute may be about several peers, each of which has an incident of its own."""
    end_us = int(hit["time_s"]) * SECOND_US
    asked = int(hit["device_id"]), entry.signal, end_us - entry.steps * entry.step_s * SECOND_US, end_us
    if not isinstance(entry.limit, Sign):
        return [samples.behind(*asked)]
    rows = samples.behind(*asked, **({} if entry.rule.began_us is None else {"began_us": f"{entry.rule.name}, began"}))
    peers = Targets.of(rows).peers
    if entry.rule.same_targets == "any" or len(set(peers)) == 1:
        return [rows]
    return [rows.filter(pl.Series(peers) == peer) for peer in dict.fromkeys(peers)]


def _in_steady_outburst(recent: list[Incident], signal: str, now_s: int) -> Incident | None:
    """The incident that this signal has hit just now, unless it is time to look at its targets again."""
    for incident in recent:
        hit_s, looked_s = incident.looks_s.get(signal, (0, 0))
        if 0 <= now_s - hit_s <= _STEADY_S and now_s - looked_s < _LOOK_EVERY_S:
            return incident
    return None


def _continued(recent: list[Incident], entry: Entry, targets: Targets, now_s: int) -> Incident | None:
    rule, are_scattered = entry.rule, targets.are_scattered
    compared = targets.networks if rule.same_targets == "networks" else targets.peers
    for incident in recent:
        is_running, is_same_kind = now_s <= incident.runs_until_s, incident.kind == rule.kind
        if (is_running or is_same_kind) and targets.are_mostly_among(compared, incident.targets):
            return incident
        if is_same_kind and (rule.same_targets == "any" or len(recent) >= _MOST_INCIDENTS):
            return incident
    for incident in (each for each in recent if now_s <= each.runs_until_s and are_scattered):
        if entry.signal in incident.looks_s or targets.are_mostly_among(targets.services, incident.targets):
            return incident
    return None


def _moved(recent: list[Incident], entry: Entry, targets: Targets, rows: pl.DataFrame) -> Incident | None:
    if isinstance(entry.limit, Sign) and rows["peer_name"].null_count() == len(rows):
        for incident in (each for each in recent if each.kind == entry.rule.kind and each.last_us <= _began_us(rows)):
            if targets.are_mostly_among(targets.services, incident.targets):
                return incident
    return None
