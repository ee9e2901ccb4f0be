"""An alert, its end and its gate as Suricata EVE records, which EveBox and log shippers accept."""

import json

from nosgate.basics.addresses import PROTOCOL_NAMES
from nosgate.basics.clock import to_datetime
from nosgate.model.alerts import Alert
from nosgate.model.kinds import SIGNATURES
from nosgate.store.versions import EVE_RECORD, Document

_TOLD = (
    "has_baseline",
    "reason",
    "rule",
    "advice",
    "device_name",
    "peer_name",
    "mute_command",
    "began_us",
    "last_us",
    "end_us",
)


def _envelope(alert: Alert, event_type: str, at_us: int) -> Document:
    return {
        "timestamp": to_datetime(at_us).strftime("%Y-%m-%dT%H:%M:%S.%f+0000"),
        "event_type": event_type,
        "src_ip": alert.device_ip,
        "dest_ip": alert.peer_ip,
        "dest_port": alert.port,
        "proto": {58: "IPv6-ICMP"}.get(alert.proto) or PROTOCOL_NAMES.get(alert.proto, str(alert.proto)).upper(),
    }


def _own(alert: Alert, site: str | None, *fields: str) -> Document:
    """These fields where they are set, after those that tie the later events of an alert to it."""
    names = ("alert_id", "case_id", "start_us", "device", "level", "kind", "detector", "is_muted", *fields)
    values = {"site": site} | {name: getattr(alert, name) for name in names}
    return {"format_version": EVE_RECORD.version} | {name: each for name, each in values.items() if each is not None}


def end_line(alert: Alert, site: str | None = None) -> str:
    """The alert's last gate is over. Its reason has the totals."""
    own = _own(alert, site, "end_us", "began_us", "last_us", "reason")
    return json.dumps(_envelope(alert, "alert_end", alert.end_us) | {"nosgate": own})


def gate_line(alert: Alert, action: str, at_us: int, site: str | None = None) -> str:
    """The alert's gate was `enforced`, `refused` or `lifted`."""
    return json.dumps(_envelope(alert, "gate", at_us) | {"nosgate": _own(alert, site) | {"gate": action}})


def eve_line(alert: Alert, site: str | None = None) -> str:
    signature_id, name, severity = SIGNATURES[alert.kind]
    record = _envelope(alert, "alert", alert.start_us) | {
        "alert": {
            "action": "allowed",  # a gate slows, and never blocks
            "gid": 1,
            "signature_id": signature_id,
            "rev": 1,
            "signature": f"NOSGATE {name}",
            "category": "Potentially Bad Traffic",
            "severity": severity,
            "metadata": {"reason": [alert.reason]},
        },
        "nosgate": _own(alert, site, *_TOLD),
    }
    return json.dumps(record)
