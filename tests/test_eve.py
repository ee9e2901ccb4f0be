"""EVE lines against the part of Suricata's etc/schema.json that they use. That schema allows no other keys."""

import json
import re

import pytest

from nosgate.model.alerts import Alert
from nosgate.model.kinds import SIGNATURES
from nosgate.present.eve import end_line, eve_line, gate_line

ENVELOPE = {"timestamp": str, "event_type": str, "src_ip": str, "dest_ip": str, "dest_port": int, "proto": str}
OF_AN_ALERT = {"action": str, "category": str, "signature": str} | dict.fromkeys(
    ("gid", "rev", "severity", "signature_id"), int
)
ALERT = {"device_ip": "fd00::2", "peer_ip": "2001:db8::7", "port": 0, "has_baseline": False, "reason": "It scanned."}
ALERT |= dict.fromkeys(("start_us", "began_us", "last_us", "end_us"), 1_700_000_000_000_000)


@pytest.mark.parametrize("line", [eve_line, end_line, lambda alert: gate_line(alert, "enforced", alert.end_us)])
def test_only_our_released_fields_are_outside_the_schema(line):
    for kind, proto in zip(SIGNATURES, (6, 17, 1, 58, 47, 200) * 9, strict=False):
        record = json.loads(line(Alert(**ALERT, level="device", kind=kind, proto=proto)))
        del record["nosgate"]
        if alert := record.pop("alert", None):
            assert alert.pop("metadata") == {"reason": ["It scanned."]}
            assert {key: type(value) for key, value in alert.items()} == OF_AN_ALERT
        assert {key: type(value) for key, value in record.items()} == ENVELOPE
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d+[+-]\d+", record["timestamp"])
