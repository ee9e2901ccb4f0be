"""An alert as a Suricata EVE record, which EveBox and log shippers accept."""

import json

from nosgate.basics.addresses import PROTOCOL_NAMES
from nosgate.basics.clock import to_datetime
from nosgate.store.versions import EVE_RECORD, Document

# kind -> (signature id, name, severity). The ids lie in the range kept for local rules, and never change.
SIGNATURES = {
    "score": (1_900_001, "Flow scores above its threshold", 3),
    "flood": (1_900_002, "Flood", 1),
    "scan": (1_900_003, "Scan", 1),
    "guessing": (1_900_004, "Password guessing", 1),
    "dns": (1_900_005, "DNS tunnel or DNS flood", 1),
    "upload": (1_900_006, "Unusual upload", 2),
    "connections": (1_900_007, "Unusually many connections", 2),
    "beacon": (1_900_008, "New peer that keeps being called", 2),
    "other": (1_900_009, "Other misbehaviour", 2),
}


def eve_line(alert: Document) -> str:
    """From a row of `corpus.alerts`."""
    signature_id, name, severity = SIGNATURES[alert["kind"]]
    record = {
        "timestamp": to_datetime(alert["start_us"]).strftime("%Y-%m-%dT%H:%M:%S.%f+0000"),
        "event_type": "alert",
        "src_ip": alert["device_ip"],
        "dest_ip": alert["peer_ip"],
        "dest_port": alert["port"],
        "proto": {58: "IPv6-ICMP"}.get(alert["proto"])
        or PROTOCOL_NAMES.get(alert["proto"], str(alert["proto"])).upper(),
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
            "format_version": EVE_RECORD.version,
            **{
                key: alert[key] for key in ("start_us", "device", "level", "kind", "detector", "has_baseline", "reason")
            },
            **{key: alert[key] for key in ("rule", "advice", "peer_name") if alert.get(key)},
            **{key: alert[key] for key in ("began_us", "last_us") if alert.get(key) is not None},
        },
    }
    return json.dumps(record)
