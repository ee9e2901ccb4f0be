"""What happens in one simulated home. Everything is drawn from the seed, and nothing here knows nosgate."""

import math
import random
from dataclasses import dataclass, replace

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
LOG_FEEDS, PACKET_FEEDS = ("log imports", "log folder"), ("capture imports", "pipe")
ATTACKS = {
    "scan": "{device} scans {size:,} hosts in {span}",
    "flood": "{device} sends {size:,} SYNs in {span}",
    "upload": "{device} uploads {size:,} bytes to a stranger in {span}",
    "held-open upload": "{device} uploads {size:,} bytes to a stranger over one connection of {span}",
}
MISHAPS = {
    "row ahead": "one record is dated {shift} ahead",
    "first file ahead": "the first file, of {span}, is dated {shift} ahead",
    "clock ahead": "the recorder's clock is {shift} ahead for {span}, and is then corrected",
    "clock behind": "the recorder's clock is {shift} behind for {span}, and is then corrected",
    "set back": "the recorder's clock is set back by {shift} for good",
    "pause": "nothing is recorded for {span}",
    "crowd": "{size:,} guests come and go within {span}",
    "old connection": "a connection of {device} ends, which began {span} earlier",
    "held connections": "{device} always holds a connection to its server, and renews it about every {span}",
    "NULs": "{size:,} bytes are overwritten with NULs",
    "huge line": "the log gets a line of {size:,} bytes",
    "cut file": "the file loses its last {size:,} bytes",
    "emptied log": "the log is emptied in place",
    "repeat": "the file is given again, under another name",
    "overlap": "the next input repeats the last {size:,} records",
    "restart": "`watch` is stopped and started again",
    "kill at rename": "nosgate is killed before its rename number {size}, and started again",
    "kill at commit": "nosgate is killed before its commit number {size}, and started again",
    "kill at delete": "nosgate is killed before its deletion number {size}, and started again",
}
_ONLY_IN = {"huge line": LOG_FEEDS, "emptied log": ("log folder",), "restart": ("log folder", "pipe")}
# A pause in learning and a later one are two different tests. A crowd takes ten times as long to judge as any other story.
_WEIGHTS = {"pause": 2, "crowd": 0.4}
_SENTENCES = ATTACKS | MISHAPS | {"newcomer": "{device} joins the home"}


@dataclass(frozen=True)
class Event:
    number: int
    kind: str
    at_s: float  # since the recording began, by the true clock
    for_s: float = 0
    size: int = 0
    shift_s: float = 0  # of a wrong clock
    device: str = ""

    @property
    def end_s(self):
        return self.at_s + self.for_s

    def __str__(self):
        blanks = {"span": spoken(self.for_s), "shift": spoken(abs(self.shift_s)), **vars(self)}
        return f"#{self.number} at {self.at_s / HOUR_S:.3f} h, {self.kind}: {_SENTENCES[self.kind].format(**blanks)}"


@dataclass(frozen=True)
class Story:
    seed: int
    feed: str
    begins_s: int  # since 1970
    lasts_s: float
    is_archive: bool  # whether it is fed years later, so that the machine's clock says nothing about the traffic's
    residents: tuple[str, ...]
    events: tuple[Event, ...]
    cuts_s: tuple[float, ...]  # where one file or chunk ends and the next begins

    @property
    def is_log(self):
        return self.feed in LOG_FEEDS

    def all_of(self, *kinds):
        return [event for event in self.events if event.kind in kinds]

    def without(self, numbers):
        """All else stays as it was drawn."""
        return replace(self, events=tuple(event for event in self.events if event.number not in numbers))

    def __str__(self):
        when = "years later" if self.is_archive else "as it happens"
        lines = [
            f"{len(self.residents)} devices for {spoken(self.lasts_s)} from {self.begins_s}, fed by {self.feed} {when}",
            f"cut at {', '.join(f'{cut_s / HOUR_S:.3f}' for cut_s in self.cuts_s) or 'no'} h",
            *map(str, sorted(self.events, key=lambda event: event.at_s)),
        ]
        return "\n".join(lines)


def spoken(seconds):
    for unit, unit_s in (("days", DAY_S), ("h", HOUR_S), ("min", MINUTE_S)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.1f} {unit}"
    return f"{seconds:.1f} s"


def draw(seed):
    return _Author(seed).story()


class _Author:
    def __init__(self, seed):
        self.seed, self.chance = seed, random.Random(seed)
        feeds = LOG_FEEDS + PACKET_FEEDS
        self.feed = feeds[seed % len(feeds)]
        self.lasts_s = self.chance.uniform(4, 24) * DAY_S
        self.residents = tuple(f"192.168.1.{10 + each}" for each in range(self.chance.randint(2, 5)))
        self.events, self.cuts_s = [], []

    def story(self):
        chance = self.chance
        possible = [kind for kind in MISHAPS if self.feed in _ONLY_IN.get(kind, (self.feed,))]
        kinds = chance.choices(possible, [_WEIGHTS.get(kind, 1) for kind in possible], k=chance.randint(1, 5))
        mishaps = [self._mishap(kind) for kind in dict.fromkeys(kinds)]
        for _ in range(chance.choice((0, 2, 3, 4, 5))):
            self._attack(chance.choice(mishaps))
        for crowd in (mishap for mishap in mishaps if mishap.kind == "crowd"):
            self._scan_after(crowd)
        if chance.random() < 0.3:  # small pieces, as a live source or an hourly job gives them
            around_s, every_s = chance.choice(self.events).end_s, self._between(10, 2 * HOUR_S)
            self.cuts_s += [around_s + (step + chance.random()) * every_s for step in range(-2, 4)]
        self.cuts_s += [chance.uniform(0, self.lasts_s) for _ in range(chance.randint(0, 3))]
        return Story(
            seed=self.seed,
            feed=self.feed,
            begins_s=1_700_000_000 + chance.randrange(365 * DAY_S),
            lasts_s=self.lasts_s,
            is_archive=chance.random() < 0.4,
            residents=self.residents,
            events=tuple(self.events),
            cuts_s=tuple(sorted({cut_s for cut_s in self.cuts_s if 0 < cut_s < self.lasts_s})),
        )

    def _between(self, low, high):
        """Each order of magnitude is as likely as any other."""
        return math.exp(self.chance.uniform(math.log(low), math.log(high)))

    def _add(self, kind, at_s, for_s=0, size=0, **more):
        self.events.append(Event(len(self.events) + 1, kind, at_s, for_s, int(size), **more))
        return self.events[-1]

    def _maybe_cut(self, at_s, share):
        if self.chance.random() < share:
            self.cuts_s.append(at_s)

    def _mishap(self, kind):
        chance, between = self.chance, self._between
        at_s = between(10 * MINUTE_S, DAY_S) if chance.random() < 0.25 else chance.uniform(DAY_S, self.lasts_s - DAY_S)
        match kind:
            case "row ahead":
                event = self._add(kind, at_s, shift_s=between(2 * HOUR_S, 200 * DAY_S))
                self._maybe_cut(at_s + between(1, 6 * HOUR_S), 0.8)
            case "first file ahead":
                event = self._add(kind, 0, between(10 * MINUTE_S, 2 * DAY_S), shift_s=between(20, 400) * DAY_S)
                self.cuts_s.append(event.end_s)
            case "clock ahead" | "clock behind":
                shift_s = between(1, 48) * HOUR_S if kind == "clock ahead" else -between(HOUR_S, 3000 * DAY_S)
                event = self._add(kind, at_s, between(10 * MINUTE_S, DAY_S), shift_s=shift_s)
                self._maybe_cut(event.end_s + chance.uniform(-1, 1) * between(1, HOUR_S), 0.8)
            case "set back":
                event = self._add(kind, at_s, shift_s=-between(10, 2 * DAY_S))
                self._maybe_cut(at_s, 0.6)
            case "pause":
                at_s = chance.choice((at_s, between(5 * MINUTE_S, 20 * HOUR_S)))
                event = self._add(kind, at_s, chance.choice((between(10 * MINUTE_S, DAY_S), between(1, 20) * DAY_S)))
                self.lasts_s += event.for_s
                self._maybe_cut(at_s, 0.7)
            case "crowd":
                at_s = chance.uniform(0, self.lasts_s / 2)
                for_s = (self.lasts_s - at_s - DAY_S) * chance.choice((chance.uniform(0.3, 1), between(0.005, 0.3)))
                event = self._add(kind, at_s, for_s, chance.randint(1030, 1600))
            case "old connection":
                ends_s, device = between(MINUTE_S, 20 * HOUR_S), chance.choice(self.residents)
                event = self._add(kind, ends_s - (for_s := ends_s + between(6, 400) * HOUR_S), for_s, device=device)
            case "held connections":
                event = self._add(kind, 0, between(7, 60) * HOUR_S, device=chance.choice(self.residents))
            case "NULs" | "huge line" | "cut file" | "overlap":
                low, high = {"NULs": (512, 16_384), "huge line": (1e5, 2e7), "cut file": (1, 2000)}.get(kind, (1, 3000))
                event = self._add(kind, at_s, size=between(low, high))
                # A capture has no line ends to find its way back by, so its NULs come last, as a power cut leaves them.
                if kind in ("cut file", "overlap") or self.feed in PACKET_FEEDS:
                    self.cuts_s.append(at_s + 1e-3)
            case _:
                event = self._add(kind, at_s, size=chance.randint(1, 4))
                self.cuts_s.append(at_s + 1e-3)
        return event

    def _attack(self, mishap):
        """Most attacks come close to a mishap, where they are the hardest to see."""
        chance, between = self.chance, self._between
        kind = chance.choices(list(ATTACKS), (4, 1, 3, 2))[0]
        for_s, size = self._size_of(kind)
        ends_s = chance.choice(
            (
                chance.uniform(0, self.lasts_s),
                mishap.end_s + for_s + between(1, 12 * HOUR_S),
                mishap.end_s + for_s + between(HOUR_S, 3 * DAY_S),
                chance.uniform(mishap.at_s, mishap.end_s) + chance.uniform(-1, 1) * between(1, HOUR_S),
            )
        )
        while not for_s < ends_s < self.lasts_s or self._is_paused(ends_s):
            ends_s = chance.uniform(for_s, self.lasts_s)
        at_s, device = ends_s - for_s, chance.choice(self.residents)
        if chance.random() < 0.2:
            device = self._new_address()
            self._add(
                "newcomer", max(0, at_s - chance.choice((between(1, DAY_S), between(1, 5) * DAY_S))), device=device
            )
        self._add(kind, at_s, for_s, size, device=device)
        self._maybe_cut(chance.uniform(at_s, ends_s), 0.2)
        if kind != "flood" and chance.random() < 0.2:
            # Huge floods are slow to judge. Most go where they do the most harm: before a row that is still unwritten.
            is_huge = chance.random() < (0.4 if kind != "scan" and self.feed in LOG_FEEDS else 0.08)
            self._flood_before(ends_s, chance.choice([each for each in self.residents if each != device]), is_huge)

    def _scan_after(self, crowd):
        """By a newcomer, which finds the table of devices full."""
        at_s, device = self.chance.uniform(crowd.end_s, self.lasts_s - HOUR_S), self._new_address()
        self._add("newcomer", at_s - self._between(1, HOUR_S), device=device)
        self._add("scan", at_s, *self._size_of("scan"), device=device)

    def _new_address(self):
        return f"192.168.1.{100 + len(self.events)}"

    def _is_paused(self, at_s):
        return any(event.kind == "pause" and event.at_s <= at_s < event.end_s for event in self.events)

    def _size_of(self, kind):
        """Its length and its size, which are at least one and a half times what docs/nos-plus.md promises to find."""
        between = self._between
        match kind:
            case "scan":
                hosts = self.chance.randint(120, 250)
                return hosts / between(3, 100), hosts
            case "flood":
                for_s = between(15, 60)
                return for_s, for_s * between(200, 600)
            case "upload":
                return between(20, 15 * MINUTE_S), between(60e6, 600e6)
        hours = between(7, 40)
        return hours * HOUR_S, hours * between(9e6, 30e6)

    def _flood_before(self, ends_s, device, is_huge):
        for_s, size = self._size_of("flood")
        if is_huge:  # more than any table of connections holds
            for_s, size = self._between(30, 120), self.chance.randint(270_000, 400_000)
        flood = self._add("flood", max(0, ends_s - self._between(1, 300) - for_s), for_s, size, device=device)
        self._maybe_cut(self.chance.uniform(flood.end_s, ends_s), 0.7)
