"""Which alerts and suspects are one case. docs/cases.md states the rule."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from nosgate.basics.clock import DAY_US
from nosgate.basics.ports import DNS_PORT
from nosgate.model.alerts import Alert
from nosgate.model.kinds import LISTED
from nosgate.model.leads import Lead
from nosgate.model.mutes import Behaviour

Member = Alert | Lead  # a lead is one if it is a suspect
# A bot may rest for a night between two attacks. After a longer calm, its owner should hear of it afresh.
RELATED_WITHIN_US = DAY_US
HARMS = ("flood", "scan", "guessing", "dns", "upload")  # the other kinds are only signs that something may be wrong


def behaviour_of(member: Member) -> Behaviour:
    return Behaviour.of(member) if isinstance(member, Alert) else member.behaviour


def is_listed(member: Member) -> bool:
    return behaviour_of(member).kind == LISTED


def peers_of(member: Member) -> set[str]:
    """The peer of a look-up is only the resolver, which all of a device's look-ups have in common."""
    peers = {*behaviour_of(member).parties, member.peer_ip, (member.peer_name or member.peer_ip).lower()}
    return peers - {member.peer_ip} if member.port == DNS_PORT else peers


@dataclass
class CaseBook:
    """It never joins two cases, so an id that was told stays true."""

    next_id: int = 0
    # By tie, which is what a newcomer must have in common with a case: [case_id, began_us, last_us] of each.
    spans: dict[str, list[list[int]]] = field(default_factory=dict)

    def enter(self, member: Member, is_muted: bool = False) -> int:
        """Returns its case: the one that it has, or else the latest that it is related to, or else a new one."""
        offered, sought = _ties(member, is_muted)
        case_id = member.case_id
        if case_id is None:
            related = (
                case_id
                for tie in sought
                for case_id, began_us, last_us in self.spans.get(tie, ())
                if max(began_us - member.last_us, member.began_us - last_us) <= RELATED_WITHIN_US
            )
            case_id = max(related, default=self.next_id)
        self.next_id = max(self.next_id, case_id + 1)
        for tie in offered:
            spans = self.spans.setdefault(tie, [])
            if span := next((each for each in spans if each[0] == case_id), None):
                span[1:] = min(span[1], member.began_us), max(span[2], member.last_us)
            else:
                spans.append([case_id, member.began_us, member.last_us])
        return case_id

    def enter_all(self, members: Iterable[tuple[Member, bool]]) -> None:
        """Set each one's `case_id`. They come with whether they are muted."""
        for member, is_muted in sorted(
            members, key=lambda each: (each[0].case_id is None, is_listed(each[0]), each[0].began_us)
        ):
            member.case_id = self.enter(member, is_muted)

    def let_go(self, before_us: int) -> None:
        kept = {tie: [span for span in spans if span[2] >= before_us] for tie, spans in self.spans.items()}
        self.spans = {tie: spans for tie, spans in kept.items() if spans}


def _ties(member: Member, is_muted: bool) -> tuple[list[str], list[str]]:
    """Those that it offers to later members, and those that it looks for.

    A match with a list of advertisers never ends, and nor does a muted backup. Neither may hold a case open.
    """
    own = f"{member.device or member.device_ip} {'muted' if is_muted else 'told'}"
    as_peer, as_listed = ([f"{own} {role} {peer}" for peer in sorted(peers_of(member))] for role in ("peer", LISTED))
    return (as_listed, as_peer) if is_listed(member) else ([own, *as_peer], [own, *as_listed])
