"""Bring a state of release 0.2.0 to version 3. It kept no fingerprints, so all time that had traffic counts as given."""

import json

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, json_bytes, table_bytes, table_in, with_columns
from nosgate.basics.clock import WINDOW_US
from nosgate.engine.intake.clock import UNSET_US
from nosgate.engine.judging.recollection import Keys
from nosgate.engine.migrations.version_2_identities import with_identities
from nosgate.engine.migrations.version_2_names import with_names
from nosgate.rules.language.profiles import CALLS_RECALL, PERSON_RECALL, VARIED_RECALL
from nosgate.store.files import Document
from nosgate.tables.inputs import SENSOR
from nosgate.udfs import ledger, recall

_NO_PIECE_LIMIT = 2**20
_JUDGE = "watcher.driver.judges.nos-plus"
_TO_SHOW_ITS_USER_S = 14 * 86_400  # a former computer stays one for so long, and then if a person uses it


def _with_profiles(old: Array) -> Array:
    devices = np.zeros(len(old), ledger.DEVICE)
    for name in (name for name in old.dtype.names or () if name != "is_computer"):
        devices[name] = old[name]
    if "is_computer" in (old.dtype.names or ()):
        devices["profile"] = devices["judged_as"] = old["is_computer"] * ledger.COMPUTER
    return devices


def _recalls_of_profiles(old: Document) -> Document:
    """Which devices made calls while they learnt, and which were taken for computers."""
    memory, none = f"{_JUDGE}.by_name.memory of", np.zeros(0, recall.ENTRY)
    computers = old.get(f"{memory} {VARIED_RECALL}", none).copy()
    computers["expires_s"] = old[f"{_JUDGE}.clock"]["now_s"][0] + _TO_SHOW_ITS_USER_S
    services = old.get(f"{memory} known services", none)
    callers = services[np.unique(services["device_id"], return_index=True)[1]]
    callers["key"] = Keys(pl.DataFrame({"device_id": callers["device_id"]}), callers["expires_s"]).of(())
    return {f"{memory} {PERSON_RECALL}": computers, f"{memory} {CALLS_RECALL}": callers}


def from_version_2(old: Document) -> Document:
    old = with_names(with_identities(old))
    offset_us, window = int(old.get("watcher.intake.offset_us", 0)), int(old["watcher.driver.window"])
    new = old | {
        "watcher.clock.offset_us": np.array(offset_us),
        "watcher.driver.observed_us": np.array(window * WINDOW_US),
    }
    if f"{_JUDGE}.devices" in old:
        new |= {f"{_JUDGE}.devices": _with_profiles(old[f"{_JUDGE}.devices"])} | _recalls_of_profiles(old)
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
