"""Bring a state of release 0.1.0 to version 2. What was learnt is kept; the counts of the last few hours are not."""

import numpy as np

from nosgate.live.intake import UNSET_US
from nosgate.live.version_1.identities import with_identities
from nosgate.live.version_1.rules import device_judge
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
    return with_identities(new)
