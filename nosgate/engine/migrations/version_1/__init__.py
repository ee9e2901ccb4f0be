"""Bring a state of release 0.1.0 to version 2. What was learnt is kept; the counts of the last few hours are not."""

import numpy as np

from nosgate.basics.arrays import Array, json_bytes
from nosgate.engine.intake.clock import UNSET_US
from nosgate.engine.migrations.version_1.identities import with_identities
from nosgate.engine.migrations.version_1.rules import device_judge
from nosgate.store.files import Document

_UNSET = -(2**40)


def from_version_1(old: Document) -> Document:
    renamed = {
        "watcher.intake.held": "watcher.intake.waiting",
        "watcher.flow_judge.detector": "watcher.driver.judges.nos.detector_state",
        "watcher.flow_judge": "watcher.driver.judges.nos",
        **{f"watcher.{name}": f"watcher.driver.{name}" for name in ("first_window", "burn_in_end", "window")},
    }
    new = {}
    for name, values in old.items():
        prefix = next((prefix for prefix in renamed if name == prefix or name.startswith(f"{prefix}.")), "")
        new[renamed.get(prefix, "") + name.removeprefix(prefix)] = values
    clock_us = int(old["watcher.intake.clock_us"])
    new["watcher.intake.clock_us"] = np.array(UNSET_US if clock_us == _UNSET else clock_us)
    # Version 1 believed any two packets from the future, so its clock may have to turn back.
    new["watcher.intake.gaps_us"] = np.array([[UNSET_US, new["watcher.intake.clock_us"]]])
    if "watcher.monitor.table" in old and old["watcher.first_window"] != _UNSET:
        new |= device_judge({name.removeprefix("watcher.monitor.ledger."): values for name, values in old.items()})
    return with_identities(new | _alert_book(old.get("watcher.foreseen", np.empty((0, 2), np.int64))))


def _alert_book(foreseen: Array) -> Document:
    """Of a foreseen alert, version 1 kept whom it was about and when it opened. That is enough not to tell it again."""
    entries = [
        {
            "alert": dict.fromkeys(("start_us", "end_us", "began_us", "last_us"), start_us)
            | {"alert_id": number, "detector": "nos" if subject < 0 else "nos-plus", "kind": None, "is_muted": False},
            **{"subject": subject, "device_id": max(subject, 0), "found_us": start_us, "has_ended": True},
            **{"incident": None, "flow": None},
        }
        for number, (subject, start_us) in enumerate(foreseen.tolist())
    ]
    saved = json_bytes(entries)
    return {"watcher.book.saved": saved, "watcher.book.next_id": np.array(len(entries))}
