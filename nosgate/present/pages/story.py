"""Alerts, leads and devices as the page's overview has them. The page adds the times, in its reader's zone."""

from collections.abc import Iterable, Mapping
from typing import TypedDict

from nosgate.model.alerts import Alert
from nosgate.model.cases import HARMS
from nosgate.model.devices import Device
from nosgate.model.kinds import DEEDS, LISTED
from nosgate.model.leads import ADVICE_ON_A_SUSPECT, Lead
from nosgate.model.notices import Notice
from nosgate.model.stories import Case, Chapter
from nosgate.review.verdict import Tone
from nosgate.settings.values import parse_mac
from nosgate.store.files import Document

_ADVICE_ON_A_SCORE = "Look at the connection and its peer. This detector raises many false alerts on real traffic."
_ADVICE_ON_A_LEAD = (
    "This is a lead and no alert, and most leads are harmless. Ask whether you can explain it, for instance by the "
    "device's maker or by a program on it."
)
MOST_LEADS, _MOST_NOTICES = 30, 200
_ALERT_KEYS = ("alert_id", "case_id", "device", "level", "start_us")


class Overview(TypedDict):
    """What web/overview.js shows. A list may hold fewer than its count says."""

    name: str
    headline: str
    tone: Tone
    summary: str
    warnings: list[str]  # those that may undo the headline
    first_us: int
    last_us: int | None  # None before any traffic
    gaps: list[Document]
    facts: dict[str, str]  # more rows under "What was judged", by label
    alerts: list[Document]  # from `alert_entry`; the console adds `mute` and `mute_id`
    alert_count: int
    incidents: list[Document]  # the labelled ones
    suspects: list[Document]  # from `suspect_entry`; the console adds `mute`
    preludes: list[Document]  # of the cases of those alerts and suspects
    leads: list[Document]  # the others
    lead_count: int
    notices: list[Document]
    notice_count: int
    devices: list[Document]  # from `device_entry`; only a report has their bytes
    mutes: list[Document]
    queues: Document | None
    assumptions: list[str]


def device_entry(device: Device, labels: Mapping[str, str], alerts: int, suspects: list[Lead]) -> Document:
    mac = device.device if parse_mac(device.device) is not None else None
    own = sum(suspect.device == device.device for suspect in suspects)
    profile = {"taken_for": device.taken_for, "profile_means": device.profile_means, "not_judged": device.not_judged}
    return vars(device) | profile | {"label": labels[device.device], "mac": mac, "alerts": alerts, "suspects": own}


def alert_entry(
    alert: Alert, chapter: Chapter, labels: Mapping[str, str], response: str, group: str = "recent"
) -> Document:
    """`response` is one of `RESPONSES` in web/cards.js."""
    return (
        chapter.document()
        | {key: getattr(alert, key) for key in _ALERT_KEYS}
        | {
            "is_harm": alert.kind in HARMS,
            "label": labels.get(alert.device or "", alert.device_ip),
            "deed": DEEDS[alert.kind],
            "reason": f"{alert.reason}.",
            "advice": alert.advice or _ADVICE_ON_A_SCORE,
            "is_muted": group == "muted",
            "response": "listed" if alert.kind == LISTED and response != "muted" else response,
            "group": group,
        }
    )


def lead_key(lead: Lead) -> str:
    """Unlike its rank, this stays the same when a site's leads are renewed."""
    return f"{lead.device} {lead.peer_name or lead.peer_ip} {lead.proto} {lead.port}"


def lead_entries(leads: list[Lead], labels: Mapping[str, str]) -> list[Document]:
    return [
        vars(lead)
        | {"key": lead_key(lead), "label": labels.get(lead.device, lead.device_ip), "deed": lead.deed}
        | {"advice": ADVICE_ON_A_SUSPECT if lead.is_suspect else _ADVICE_ON_A_LEAD}
        for lead in leads[:MOST_LEADS]
    ]


def suspect_entry(suspect: Lead, chapter: Chapter, labels: Mapping[str, str]) -> Document:
    return lead_entries([suspect], labels)[0] | chapter.document() | {"group": "recent", "kind": suspect.behaviour.kind}


def prelude_entries(cases: Iterable[Case]) -> list[Document]:
    return [
        chapter.document() | {"case_id": case.case_id, "device": case.members[0].device}
        for case in cases
        for chapter in case.chapters
        if not chapter.member
    ]


def notice_entries(notices: list[Notice]) -> list[Document]:
    """The latest first."""
    return list(map(vars, notices[::-1][:_MOST_NOTICES]))
