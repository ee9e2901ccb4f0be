"""A case as it is told: in order, with what led up to it, and with no more certainty about time than the traffic gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from nosgate.basics.clock import HOUR_US, MINUTE_US, SECOND_US
from nosgate.basics.units import counted
from nosgate.model.alerts import Alert
from nosgate.model.cases import HARMS, Member, behaviour_of
from nosgate.model.kinds import DEEDS
from nosgate.model.leads import Lead
from nosgate.model.unjudged import Gap

Start = Literal["seen", "under way", "after a gap", "unknown"]
Course = Literal["running", "cut", "ended"]
START_WORDS: dict[Start, str] = {
    "seen": "",
    "under way": "already under way when the recording began",
    "after a gap": "already under way when the recording resumed",
    "unknown": "already under way when the days that were looked over began",
}
COURSE_WORDS: dict[Course, str] = {
    "running": "still going on",
    "cut": "still going on when the traffic ended",
    "ended": "",
}
LEAST_SLACK_US = 5 * SECOND_US  # a shorter pause does not show that anything has stopped, or had not begun
_STALE_US = 2 * HOUR_US  # `watch` reviews every hour
_GAP_EDGE_US = MINUTE_US  # a gap is known only to the minute
_MOST_DEEDS = 3


class Extent(NamedTuple):
    """What the stored connections show of an alert or a suspect."""

    began_us: int
    last_us: int
    slack_us: int  # a pause of this length is usual for it
    looked_from_us: int  # its beginning was looked for from then on
    is_channel: bool = False  # which goes on for as long as there is any such traffic, whatever its alert's limit


class Prelude(NamedTuple):
    """A login or a download, shortly before a case."""

    case_id: int
    began_us: int
    last_us: int
    reason: str


def topic_of(member: Member) -> str:
    """Its key among the extents. An alert's id would not do, since a capture numbers its alerts afresh."""
    own = f"{member.kind} {member.start_us} {member.peer_ip}" if isinstance(member, Alert) else member.party
    return f"{member.device} {own}"


@dataclass(frozen=True)
class Chapter:
    member: Member | None  # None for a prelude
    began_us: int
    last_us: int
    reason: str
    start: Start = "seen"
    course: Course = "ended"

    @property
    def what(self) -> str:
        return "prelude" if self.member is None else "alert" if isinstance(self.member, Alert) else "suspect"

    @property
    def remarks(self) -> list[str]:
        """What its times alone would not tell."""
        return list(filter(None, [START_WORDS[self.start], COURSE_WORDS[self.course]]))

    def document(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "member"}
        return {"what": self.what, "alert_id": getattr(self.member, "alert_id", None), **own}


@dataclass(frozen=True)
class Case:
    case_id: int
    chapters: list[Chapter]  # in the order in which they began

    @property
    def members(self) -> list[Member]:
        return [chapter.member for chapter in self.chapters if chapter.member]

    @property
    def alerts(self) -> list[Alert]:
        return [member for member in self.members if isinstance(member, Alert)]

    @property
    def suspects(self) -> list[Lead]:
        return [member for member in self.members if isinstance(member, Lead)]

    @property
    def opening(self) -> Chapter:
        """That of its first member."""
        return next(chapter for chapter in self.chapters if chapter.member)

    @property
    def course(self) -> Course:
        return next(course for course in COURSE_WORDS if any(each.course == course for each in self.chapters))

    @property
    def device_label(self) -> str:
        return self.members[-1].device_label

    @property
    def deeds(self) -> str:
        """What the device did, in order. The first suspect of a kind stands for the others."""
        by_kind = dict[tuple[type, str], str]()
        for each in self.members:
            kind = behaviour_of(each).kind
            by_kind.setdefault((type(each), kind), DEEDS[kind] if isinstance(each, Alert) else each.deed)
        deeds = list(by_kind.values())
        *earlier, last = deeds if len(deeds) <= _MOST_DEEDS else [*deeds[:_MOST_DEEDS], "more"]
        return f"{', '.join(earlier)} and {last}" if earlier else last

    @property
    def headline(self) -> str:
        return f"Case {self.case_id}: {self.device_label} {self.deeds}"

    @property
    def size(self) -> str:
        return size_text(len(self.alerts), len(self.suspects))

    def excerpt(self, most: int | None, wanted: Sequence[Member] = ()) -> list[Chapter]:
        """In order. If they are too many: the wanted, the latest of each kind, the first, the preludes and the latest."""
        members = {place: each.member for place, each in enumerate(self.chapters) if each.member}
        latest_of_kinds = {(type(each), behaviour_of(each).kind): place for place, each in members.items()}
        places, topics = range(len(self.chapters)), set(map(topic_of, wanted))
        ranked = [
            *(place for place in reversed(members) if topic_of(members[place]) in topics),
            *sorted(latest_of_kinds.values(), key=lambda place: (self.chapters[place].what, -place)),
            min(members),
            *(place for place in places if place not in members),
            *reversed(places),
        ]
        return [self.chapters[place] for place in sorted(list(dict.fromkeys(ranked))[:most])]

    def document(self) -> dict[str, Any]:
        latest = self.members[-1]
        return {
            "case_id": self.case_id,
            **{name: getattr(latest, name) for name in ("device", "device_ip", "device_name")},
            "began_us": self.opening.began_us,
            "last_us": max(chapter.last_us for chapter in self.chapters if chapter.member),
            "start": self.opening.start,
            "course": self.course,
            "chapters": [chapter.document() for chapter in self.chapters],
        }


class News(NamedTuple):
    """What one message is about."""

    case: Case
    untold: list[Member]
    causes: list[Member]  # those of them that are worth the message


def size_text(alerts: int, suspects: int) -> str:
    return " and ".join(counted(count, noun) for noun, count in (("alert", alerts), ("suspect", suspects)) if count)


def gravest(members: Iterable[Member]) -> Member:
    """The first of those that are."""
    return max(members, key=lambda each: (getattr(each, "level", "none") != "none", behaviour_of(each).kind in HARMS))


def is_running(alert: Alert, clock_us: int) -> bool:
    """Whether its gate is on. One that began well after the present is from before the clock went back, and has ended."""
    return bool(alert.began_us - HOUR_US <= clock_us < alert.end_us)


@dataclass(frozen=True, kw_only=True)
class Chronicle:
    """What it takes to tell the cases of a capture or a site."""

    first_us: int  # the first traffic
    end_us: int  # the last, or a site's present
    reviewed_us: int  # up to when the extents and the suspects are known
    gaps: Sequence[Gap] = ()
    extents: dict[str, Extent] = field(default_factory=dict)  # by topic
    preludes: Sequence[Prelude] = ()
    is_site: bool = False
    has_stopped: bool = True  # whether no more traffic is coming

    def cases(self, members: Iterable[Member]) -> list[Case]:
        """In the order in which they began."""
        chapters = dict[int, list[Chapter]]()
        for member in members:
            assert member.case_id is not None
            chapters.setdefault(member.case_id, []).append(self.chapter(member))
        for case_id, began_us, last_us, reason in self.preludes:
            start = self._start(began_us, LEAST_SLACK_US)
            chapters.get(case_id, []).append(Chapter(None, began_us, last_us, reason, start))
        cases = (Case(key, sorted(own, key=lambda each: each.began_us)) for key, own in chapters.items())
        return sorted(cases, key=lambda case: (case.opening.began_us, case.case_id))

    def chapter(self, member: Member) -> Chapter:
        extent = self._extent(member)
        reaches_gap = any(0 <= gap.start_us - extent.last_us <= extent.slack_us + _GAP_EDGE_US for gap in self.gaps)
        course: Course = "cut" if reaches_gap else "ended"
        if self.goes_on(member):
            course = "cut" if self.has_stopped else "running"
        # The engine has seen an alert begin, whatever days a review looks over.
        start = self._start(
            extent.began_us, extent.slack_us, extent.looked_from_us if isinstance(member, Lead) else None
        )
        return Chapter(member, extent.began_us, extent.last_us, member.reason, start, course)

    def goes_on(self, member: Member) -> bool:
        """Whether it was seen so lately that it cannot be said to have stopped."""
        extent, end_us = self._extent(member), self.end_us
        quiet_us = end_us - extent.last_us
        # A recording has no gate, so there the traffic must show it too. A slow rule's `last_us` can be a step behind.
        is_lately = self.is_site or quiet_us <= (extent.last_us - extent.began_us) // 4
        if isinstance(member, Alert) and is_running(member, end_us) and is_lately:
            return True
        if (isinstance(member, Lead) or extent.is_channel) and extent.last_us <= self.reviewed_us:
            quiet_us -= min(_STALE_US, max(0, end_us - self.reviewed_us))  # what came since is not known
        return quiet_us <= extent.slack_us and extent.began_us <= end_us

    def _extent(self, member: Member) -> Extent:
        unreviewed = Extent(member.began_us, member.last_us, LEAST_SLACK_US, self.first_us)
        extent = self.extents.get(topic_of(member), unreviewed)
        if isinstance(member, Lead):
            return extent
        # An alert may have grown since the review.
        began_us, last_us = min(extent.began_us, member.began_us), max(extent.last_us, member.last_us)
        return extent._replace(began_us=began_us, last_us=last_us)

    def _start(self, began_us: int, slack_us: int, looked_from_us: int | None = None) -> Start:
        if abs(began_us - self.first_us) <= slack_us:
            return "under way"
        if any(0 <= began_us - gap.end_us <= slack_us + _GAP_EDGE_US for gap in self.gaps):
            return "after a gap"
        return "unknown" if looked_from_us is not None and began_us - looked_from_us <= slack_us else "seen"
