"""Bring a state of release 0.2.0 to version 3. It kept no fingerprints, so all time that had traffic counts as given."""

import json

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, json_bytes, table_bytes, table_in, with_columns
from nosgate.basics.clock import WINDOW_US
from nosgate.engine.intake.clock import UNSET_US
from nosgate.engine.migrations.version_2_identities import with_identities
from nosgate.engine.migrations.version_2_names import with_names
from nosgate.store.files import Document
from nosgate.tables.inputs import SENSOR
from nosgate.udfs import ledger

_NO_PIECE_LIMIT = 2**20


def _with_profiles(old: Array) -> Array:
    """One that was let off as a computer stays so until its next call shows what it is."""
    devices = np.zeros(len(old), ledger.DEVICE)
    for name in (name for name in old.dtype.names or () if name != "is_computer"):
        devices[name] = old[name]
    if "is_computer" in (old.dtype.names or ()):
        devices["profile"] = devices["judged_as"] = old["is_computer"] * ledger.COMPUTER
    return devices


def from_version_2(old: Document) -> Document:
    old = with_names(with_identities(old))
    offset_us, window = int(old.get("watcher.intake.offset_us", 0)), int(old["watcher.driver.window"])
    new = old | {
        "watcher.clock.offset_us": np.array(offset_us),
        "watcher.driver.observed_us": np.array(window * WINDOW_US),
    }
    new |= {name: _with_profiles(old[name]) for name in old if name.endswith("judges.nos-plus.devices")}
    entries = [entry | {"offset_us": offset_us} for entry in json.loads(old["watcher.book.saved"].tobytes())]
    new["watcher.book.saved"] = json_bytes(entries)
    if (name := "watcher.log_intake.held") in old:
        held = table_in(old[name])
        unknown = {column.name: pa.nulls(len(held), column.arrow_type) for column in SENSOR}
        columns = with_columns(held, piece_limit=np.full(len(held), _NO_PIECE_LIMIT, np.int32), **unknown)
        new[name] = table_bytes(columns)
    first_us = int(old["watcher.driver.first_window"]) * WINDOW_US - offset_us
    if first_us == UNSET_US:
        return new
    if (settled_us := int(old.get("watcher.log_intake.settled_us", UNSET_US))) != UNSET_US:
        return new | {"watcher.log_intake.fingerprints.unmarked_us": np.array([[first_us, settled_us]])}
    # Each gap lay between two packets. The spans with traffic are what the gaps leave.
    gaps_us = old["watcher.intake.gaps_us"]
    edges_us = np.append(gaps_us[np.argsort(gaps_us[:, 0])] + [1, 0], window * WINDOW_US - offset_us)
    spans_us = np.maximum.accumulate(np.append(first_us, edges_us)).reshape(-1, 2)
    return new | {"watcher.intake.fingerprints.unmarked_us": spans_us}
