"""Alerts, leads and devices as the page's overview has them. The page adds the times, in its reader's zone."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypedDict

from nosgate.basics.units import counted, device_label
from nosgate.response.kinds import DEEDS
from nosgate.settings.values import parse_mac
from nosgate.store.files import Document

_ADVICE_ON_A_SCORE = "Look at the connection and its peer. This detector raises many false alerts on real traffic."
MOST_LEADS, _MOST_NOTICES = 30, 200
_MOST_DEEDS = 2  # in a headline
_ALERT_KEYS = ("alert_id", "device", "level", "began_us", "last_us", "start_us")
_DEVICE_KEYS = (
    "device",
    "device_ip",
    "device_name",
    "vendor",
    "state",
    "first_us",
    "last_us",
    "judged_s",
    "judged_from_us",
)


class Overview(TypedDict):
    """What web/overview.js shows. A list may hold fewer than its count says."""

    name: str
    headline: str
    tone: str  # "good", "warn" or "bad"
    summary: str
    warnings: list[str]  # those that may undo the headline
    first_us: int
    last_us: int | None  # None before any traffic
    gaps: list[Document]
    facts: dict[str, str]  # more rows under "What was judged", by label
    alerts: list[Document]  # from `alert_entry`; the console adds `mute` and `mute_id`
    alert_count: int
    incidents: list[Document]  # the labelled ones
    leads: list[Document]
    lead_count: int
    notices: list[Document]
    notice_count: int
    devices: list[Document]  # from `device_entry`; a report adds their bytes, and the console their time of learning
    mutes: list[Document]
    queues: Document | None
    assumptions: list[str]


def device_labels(devices: Iterable[Document]) -> dict[str, str]:
    """By device. Two that would read the same, as after an address has changed hands, get their MACs too."""
    plain = {each["device"]: device_label(each["device_name"], each["device_ip"] or each["device"]) for each in devices}
    uses = Counter(plain.values())
    return {
        device: label if uses[label] == 1 else f"{label}, first known as {device}" for device, label in plain.items()
    }


def label_of(row: Document, labels: Mapping[str, str]) -> str:
    """The device of an alert or a lead. It reads the same everywhere, whatever address the device had at the time."""
    return labels.get(row["device"]) or row["device_ip"] or "An unknown device"


def device_entry(device: Document, labels: Mapping[str, str], alerts: int) -> Document:
    """The device's `state` is one of `STATES` in web/cards.js."""
    mac = device["device"] if parse_mac(device["device"]) is not None else None
    return {key: device[key] for key in _DEVICE_KEYS} | {
        "label": labels[device["device"]],
        "mac": mac,
        "alerts": alerts,
    }


def alert_entry(
    alert: Document, labels: Mapping[str, str], course: str, response: str, group: str = "recent"
) -> Document:
    """`course` is one of `COURSES` in web/cards.js, and `response` one of `RESPONSES`."""
    return {key: alert[key] for key in _ALERT_KEYS} | {
        "label": label_of(alert, labels),
        "deed": DEEDS[alert["kind"]],
        "reason": f"{alert['reason']}.",
        "advice": alert["advice"] or _ADVICE_ON_A_SCORE,
        "is_muted": group == "muted",
        "course": course,
        "response": response,
        "group": group,
    }


def lead_key(lead: Document) -> str:
    """Unlike its rank, this stays the same when a site's leads are renewed."""
    return f"{lead['device']} {lead['peer_name'] or lead['peer_ip']} {lead['proto']} {lead['port']}"


def lead_entries(leads: list[Document], labels: Mapping[str, str]) -> list[Document]:
    keys = ("device", "device_name", "peer_ip", "peer_name", "reason", "began_us", "last_us")
    return [
        {key: lead[key] for key in keys} | {"key": lead_key(lead), "label": label_of(lead, labels)}
        for lead in leads[:MOST_LEADS]
    ]


def notice_entries(notices: Iterable[Document]) -> list[Document]:
    """The latest first."""
    return [{key: each[key] for key in ("start_us", "device", "device_name", "reason")} for each in notices][::-1][
        :_MOST_NOTICES
    ]


def headline_of(alerts: list[Document]) -> str:
    """Of entries, of which there is at least one."""
    deeds: dict[str, list[str]] = {}
    for label, deed in dict.fromkeys((alert["label"], alert["deed"]) for alert in alerts):
        deeds.setdefault(label, []).append(deed)
    if sum(map(len, deeds.values())) <= _MOST_DEEDS:
        return ", and ".join(f"{label} {' and '.join(own)}" for label, own in deeds.items())
    return f"{next(iter(deeds)) if len(deeds) == 1 else counted(len(deeds), 'device')} misbehaved"
