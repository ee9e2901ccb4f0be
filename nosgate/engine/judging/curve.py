"""The count behind an alert, step by step, as the limit that opened it saw it. A page draws this."""

from dataclasses import dataclass, field
from typing import Any

from nosgate.engine.judging.rulebook import Entry
from nosgate.engine.judging.sentences import Wording
from nosgate.rules.language.rule import Sign
from nosgate.udfs import ledger

_MOST_POINTS = 240  # about what a chart can tell apart
_BASES = {ledger.OWN: "own", ledger.NETWORK: "network", ledger.NO_BASELINE: "any"}


@dataclass(kw_only=True)
class Curve:
    entry_name: str
    counts: str  # what is counted, as the rule's sentence says it
    why: str  # the reason for the limit
    is_bytes: bool
    is_sign: bool  # if so, nothing was counted, and it has no points
    basis: str  # whose history set the bound: the device's `own`, the `network`'s, or `any` device's
    record: float
    opened_s: int
    step_s: int  # how much time a point stands for. It doubles whenever there are too many.
    points: list[list[float]] = field(default_factory=list)  # seconds after `opened_s`, the count, and its bound

    @classmethod
    def opened_by(cls, entry: Entry, hit: Any, wording: Wording) -> "Curve":
        return cls(
            entry_name=entry.name,
            counts=wording.without_figures(),
            why=entry.limit.why,
            is_bytes=wording.counts_bytes,
            is_sign=isinstance(entry.limit, Sign),
            basis=_BASES[hit["basis"]],
            record=float(hit["record"]),
            opened_s=int(hit["time_s"]),
            step_s=entry.step_s,
        )

    def note_hit(self, entry: Entry, hit: Any) -> None:
        """A hit brings the steps before it too, so those below the bound are not missing."""
        if entry.name != self.entry_name or self.is_sign:
            return
        now_s, bound = int(hit["time_s"]) - self.opened_s, round(float(hit["bound"]), 1)
        unseen = (now_s - int(self.points[-1][0])) // entry.step_s if self.points else ledger.FIGURES_KEPT
        for back in reversed(range(min(unseen, ledger.FIGURES_KEPT))):
            if figure := int(hit["figures"][back] if back else hit["figure"]):
                self._add([now_s - back * entry.step_s, figure, bound])

    def _add(self, point: list[float]) -> None:
        """Of the points in one step, the highest stays."""
        if self.points and self.points[-1][0] // self.step_s == point[0] // self.step_s:
            self.points[-1] = [point[0], max(point[1], self.points[-1][1]), point[2]]
        else:
            self.points.append(point)
        if len(self.points) > _MOST_POINTS:
            points, self.points, self.step_s = self.points, [], 2 * self.step_s
            for each in points:
                self._add(each)
