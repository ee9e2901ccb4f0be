"""An alert, its end and its gate as Suricata EVE records, which EveBox and log shippers accept."""

import json

from nosgate.basics.addresses import PROTOCOL_NAMES
from nosgate.basics.clock import to_datetime
from nosgate.response.kinds import SIGNATURES
from nosgate.store.versions import EVE_RECORD, Document


def _envelope(alert: Document, event_type: str, at_us: int) -> Document:
    return {
        "timestamp": to_datetime(at_us).strftime("%Y-%m-%dT%H:%M:%S.%f+0000"),
        "event_type": event_type,
        "src_ip": alert["device_ip"],
        "dest_ip": alert["peer_ip"],
        "dest_port": alert["port"],
        "proto": {58: "IPv6-ICMP"}.get(alert["proto"])
        or PROTOCOL_NAMES.get(alert["proto"], str(alert["proto"])).upper(),
    }


def _identity(alert: Document) -> Document:
    """What ties the later events of an alert to it."""
    keys = ("alert_id", "site", "start_us", "device", "level", "kind", "detector", "is_muted")
    return {"format_version": EVE_RECORD.version, **{key: alert[key] for key in keys if key in alert}}


def end_line(alert: Document) -> str:
    """The alert's last gate is over. Its reason has the totals."""
    own = {key: alert[key] for key in ("end_us", "began_us", "last_us", "reason")}
    return json.dumps(_envelope(alert, "alert_end", alert["end_us"]) | {"nosgate": _identity(alert) | own})


def gate_line(alert: Document, action: str, at_us: int) -> str:
    """The alert's gate was `enforced`, `refused` or `lifted`."""
    return json.dumps(_envelope(alert, "gate", at_us) | {"nosgate": _identity(alert) | {"gate": action}})


def eve_line(alert: Document) -> str:
    """From a row of `corpus.alerts`, or an alert of a watcher."""
    signature_id, name, severity = SIGNATURES[alert["kind"]]
    record = _envelope(alert, "alert", alert["start_us"]) | {
        "alert": {
            "action": "allowed",  # a gate slows, and never blocks
            "gid": 1,
            "signature_id": signature_id,
            "rev": 1,
            "signature": f"NOSGATE {name}",
            "category": "Potentially Bad Traffic",
            "severity": severity,
            "metadata": {"reason": [alert["reason"]]},
        },
        "nosgate": {
            **_identity(alert),
            **{key: alert[key] for key in ("has_baseline", "reason")},
            **{key: alert[key] for key in ("rule", "advice", "peer_name", "mute_command") if alert.get(key)},
            **{key: alert[key] for key in ("began_us", "last_us", "end_us") if alert.get(key) is not None},
        },
    }
    return json.dumps(record)
