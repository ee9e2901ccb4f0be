"""One incident of a device: whom it is aimed at, how long it has run, and its totals."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from nosgate.basics.clock import SECOND_US
from nosgate.engine.judging.curve import Curve
from nosgate.engine.judging.rulebook import Entry
from nosgate.engine.judging.sentences import Wording, names_all_targets
from nosgate.engine.judging.targets import Targets
from nosgate.model.alerts import SoFar
from nosgate.model.mutes import Behaviour
from nosgate.rules.language.rule import MINUTE_S, Sign
from nosgate.udfs.limits import hold_s

_MOST_PARTIES = 32  # whose totals can still grow
_MOST_TARGETS = 600  # the first half stays, since a scan that returns begins where it did before


@dataclass(kw_only=True)
class Incident:
    incident_id: int
    kind: str
    rule: str  # the one that opened it, and whose count it tells
    is_scattered: bool  # whether it is aimed at many peers
    wording: Wording
    reason: str
    began_us: int
    last_us: int
    hit_s: int  # when it was last hit
    runs_until_s: int  # a hit after that is a return
    counted_up_to: int  # the device's total of the rule's signal, at the last hit
    total: int
    first_total: int  # of its first stretch, before any return
    first_length_us: int
    returns: int = 0
    targets: list[str] = field(default_factory=list)
    hits_s: dict[str, int] = field(default_factory=dict)  # the last of each signal
    looks_s: dict[str, int] = field(default_factory=dict)  # when each signal's targets were last looked at
    calls: dict[str, int] = field(default_factory=dict)  # with signs: each party's total, by when that party began
    gate_s: int = 0  # how long its last gate was, and when that began
    gated_s: int = 0
    parties: list[str] = field(default_factory=list)  # as its alert has them
    is_muted: bool = False
    curve: Curve

    @property
    def behaviour(self) -> Behaviour:
        return Behaviour(self.wording.blanks["device_ip"], self.kind, self.parties)

    def so_far(self) -> SoFar:
        """`evidence` is what a page needs to show the count, and to pick the connections behind it."""
        is_spread = self.is_scattered or self.wording.has_more_peers or len(self.wording.hosts) > 1
        whom = {"parties": self.parties, "is_spread": is_spread}
        return SoFar(self.reason, self.began_us, self.last_us, vars(self.curve) | whom)

    def names_targets_of(self, entry: Entry) -> bool:
        return entry.rule.name == self.rule and names_all_targets(entry) and bool(self.wording.ports)

    def was_gated_sooner(self, entry: Entry, now_s: int) -> bool:
        """A slow limit is judged long after a burst. If a quicker one saw that burst, it has gated it already."""
        is_in_step = now_s - self.gated_s <= entry.step_s
        return not isinstance(entry.limit, Sign) and 0 < self.gate_s < entry.lasts_s and is_in_step

    def note_hit(self, entry: Entry, hit: Any, last_us: int, targets: Targets | None = None) -> int:
        """Returns for how many seconds the hit gates the device."""
        now_s, is_sign = int(hit["time_s"]), isinstance(entry.limit, Sign)
        self.hit_s = self.hits_s[entry.signal] = now_s
        self.curve.note_hit(entry, hit)
        was_gated = self.was_gated_sooner(entry, now_s)
        # A slow limit whose burst is already gated, or a rule of another kind, counts this incident's traffic together
        # with the device's other traffic. Its hit is too vague to update the incident's targets or its last time.
        is_blurred = not is_sign and (entry.rule.kind != self.kind or (was_gated and entry.step_s > MINUTE_S))
        if not is_blurred:
            self.last_us = max(self.last_us, last_us)
            self._note_targets(entry, targets)
        if not is_sign and entry.rule.name == self.rule:
            self._count(hit, is_return=now_s > self.runs_until_s and not was_gated)
        if was_gated:
            return 0
        self.gate_s, self.gated_s = entry.lasts_s, now_s
        self.runs_until_s = max(self.runs_until_s, now_s + hold_s(entry.lasts_s))
        return entry.lasts_s

    def note_sign(self, entry: Entry, rows: pl.DataFrame) -> None:
        """Its rows bring their own totals."""
        began_us = sign_began_us(rows)
        self.began_us = min(self.began_us, began_us)
        if entry.rule.name == self.rule:
            party = "all" if entry.rule.same_targets == "any" else str(began_us)
            self.wording.has_more_peers |= (
                bool(self.calls) and party not in self.calls and rows["peer_name"][-1] is None
            )
            before = self.calls.pop(party, 0)
            self.calls[party] = max(before, rows["amount"][-1])
            self.total = self.first_total = self.total + self.calls[party] - before
            self.calls = dict(list(self.calls.items())[-_MOST_PARTIES:])
            self.first_length_us = self.last_us - self.began_us
            self.sum_up()

    def sum_up(self) -> None:
        self.reason = self.wording.in_all(self.first_total, self.first_length_us / SECOND_US, self.returns, self.total)

    def _note_targets(self, entry: Entry, targets: Targets | None) -> None:
        if targets is None:
            return
        if self.targets and entry.rule.name == self.rule and not (entry.is_floor or self.names_targets_of(entry)):
            self.wording.has_more_ports |= targets.share_among(targets.services, self.targets) <= 0.5
        self.is_scattered |= targets.are_scattered
        every = list(dict.fromkeys([*self.targets, *targets.peers, *targets.networks, *targets.services]))
        half = _MOST_TARGETS // 2
        self.targets = every[:half] + every[half:][-half:]

    def _count(self, hit: Any, is_return: bool) -> None:
        self.returns += is_return
        if added := int(hit["total"]) - self.counted_up_to:
            self.total += min(added, int(hit["since_began"])) if is_return else added
            if not self.returns:
                self.first_total, self.first_length_us = self.total, self.last_us - self.began_us
            self.sum_up()


def sign_began_us(rows: pl.DataFrame) -> int:
    return int(min(rows["began_us" if "began_us" in rows.columns else "start_us"]))
