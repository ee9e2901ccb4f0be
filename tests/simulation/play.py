"""Play stories, and sum up how the sites did."""

import tempfile
import traceback
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from simulation.checks import ALERTED, EXCUSED, MISSED, Checks, Fault
from simulation.claims import claims_of
from simulation.feeds import FEEDS
from simulation.machine import Machine
from simulation.recording import Recording
from simulation.story import DAY_S, Story
from simulation.traffic import SECOND_US

# A site that often says that it could not judge is honest, and of no use.
MOST_EXCUSED_SHARE = 0.1
_HOUR_US = 3600 * SECOND_US


@dataclass
class Outcome:
    story: Story
    days: float  # in which something was recorded
    records: int
    kills: int = 0
    faults: list[Fault] = field(default_factory=list)
    attacks: Counter[str] = field(default_factory=Counter)  # by what became of them
    losses: Counter[str] = field(default_factory=Counter)  # records, by reason

    def __str__(self):
        losses = [f"not judged: {count:,}, {reason}" for reason, count in self.losses.items()]
        lines = [*str(self.story).splitlines(), *losses, *(f"FAULT {fault}" for fault in self.faults)]
        return "\n  ".join([f"Seed {self.story.seed}:", *lines])


def play(story, folder=None):
    """The inputs, the data folder and a transcript stay in `folder`, if one is given."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="nosgate-simulation-") as temporary:
            return play(story, Path(temporary))
    recording, machine = Recording(story), Machine(story, folder)
    records, feed = recording.records, FEEDS[story.feed](story, recording, machine, folder)
    outcome = Outcome(story, (records["written_us"] // _HOUR_US).n_unique() * 3600 / DAY_S, len(records))
    try:
        feed.play()
        claims = claims_of(machine.data)
    except Exception:
        last_words = machine.transcript.read_text().splitlines()[-3:]
        outcome.faults.append(Fault("crash", "\n".join([traceback.format_exc(limit=-4), *last_words])))
        return outcome
    checks = Checks(story, records, feed.given, claims)
    outcome.kills, outcome.faults, outcome.attacks = feed.kills, checks.faults, checks.attacks
    for loss in claims.losses:
        outcome.losses[loss["reason"]] += loss["records"]
    return outcome


def shrunk(outcome):
    """The outcome of the story without each event that its first fault does not need."""
    kind = outcome.faults[0].kind
    for event in reversed(outcome.story.events):
        smaller = play(outcome.story.without({event.number}))
        if any(fault.kind == kind for fault in smaller.faults):
            outcome = smaller
    return outcome


def excused_share(outcomes):
    """Of the attacks that a site had to find."""
    attacks = sum((outcome.attacks for outcome in outcomes), Counter())
    return attacks[EXCUSED] / max(1, attacks[ALERTED] + attacks[EXCUSED] + attacks[MISSED])


def summary(outcomes):
    def listed(counters):
        return "; ".join(f"{name} {count:,}" for name, count in sum(counters, Counter()).most_common()) or "none"

    days, records, kills = (sum(getattr(each, name) for each in outcomes) for name in ("days", "records", "kills"))
    seeds_by_fault = {}
    for outcome in outcomes:
        for kind in dict.fromkeys(fault.kind for fault in outcome.faults):
            seeds_by_fault.setdefault(kind, []).append(str(outcome.story.seed))
    lines = [
        f"Stories: {len(outcomes):,}, with {days:,.0f} days of traffic, {records:,} records and {kills:,} kills.",
        f"Attacks: {listed(each.attacks for each in outcomes)}.",
        f"Excused: {excused_share(outcomes):.1%} of those that had to be found, where {MOST_EXCUSED_SHARE:.0%} may be.",
        f"Records not judged: {listed(each.losses for each in outcomes)}.",
        *(f"FAULT {kind}: seeds {' '.join(seeds)}" for kind, seeds in seeds_by_fault.items()),
    ]
    return "\n".join(lines)
