"""Alerts, leads and devices as the page's overview has them. The page adds the times, in its reader's zone."""

from collections import Counter
from collections.abc import Iterable, Mapping

from nosgate.basics.units import counted
from nosgate.response.kinds import DEEDS
from nosgate.settings.values import parse_mac
from nosgate.store.files import Document

_ADVICE_ON_A_SCORE = (
    "Look at the connection and its peer. The paper's detectors raise many false alerts on real traffic."
)
_MOST_DEEDS = 2  # in a headline
_ALERT_KEYS = ("alert_id", "device", "level", "kind", "began_us", "last_us", "start_us")
_DEVICE_KEYS = ("device", "device_ip", "device_name", "vendor", "first_us", "last_us", "judged_s", "judged_from_us")


def device_labels(devices: Iterable[Document]) -> dict[str, str]:
    """By device. Two that would read the same, as after an address has changed hands, get their MACs too."""
    plain = {each["device"]: _label(each["device_name"], each["device_ip"] or each["device"]) for each in devices}
    uses = Counter(plain.values())
    return {
        device: label if uses[label] == 1 else f"{label}, first known as {device}" for device, label in plain.items()
    }


def label_of(row: Document, labels: Mapping[str, str]) -> str:
    """The device of an alert or a lead. It reads the same everywhere, whatever address the device had at the time."""
    return labels.get(row["device"]) or row["device_ip"] or "An unknown device"


def device_entry(device: Document, labels: Mapping[str, str], state: str, alerts: int) -> Document:
    """`state` is one of `STATES` in web/cards.js."""
    mac = device["device"] if parse_mac(device["device"]) is not None else None
    return {key: device[key] for key in _DEVICE_KEYS} | {
        "label": labels[device["device"]],
        "mac": mac,
        "state": state,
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


def lead_entry(lead: Document, labels: Mapping[str, str]) -> Document:
    keys = ("device", "device_name", "peer_ip", "peer_name", "reason", "began_us", "last_us")
    return {key: lead[key] for key in keys} | {"key": lead_key(lead), "label": label_of(lead, labels)}


def notice_entries(notices: Iterable[Document]) -> list[Document]:
    """The latest first."""
    return [{key: each[key] for key in ("start_us", "device", "device_name", "reason")} for each in notices][::-1]


def headline_of(alerts: list[Document]) -> str:
    """Of entries, of which there is at least one."""
    deeds: dict[str, list[str]] = {}
    for label, deed in dict.fromkeys((alert["label"], alert["deed"]) for alert in alerts):
        deeds.setdefault(label, []).append(deed)
    if sum(map(len, deeds.values())) <= _MOST_DEEDS:
        return ", and ".join(f"{label} {' and '.join(own)}" for label, own in deeds.items())
    return f"{next(iter(deeds)) if len(deeds) == 1 else counted(len(deeds), 'device')} misbehaved"


def _label(name: str | None, address: str) -> str:
    return f"{name} ({address})" if name else address
