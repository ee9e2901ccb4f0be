"""The tracker of a version 2 state. Devices and flows keep their ids, and each known address gets a lease."""

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_text, mac_text
from nosgate.basics.arrays import Array
from nosgate.store.files import Document
from nosgate.udfs import flows

_TRACKER = "watcher.tracker."
_KNOWN = f"{_TRACKER}identities.known."
_BY_MAC, _BY_ADDRESS, _DOWN = 5, 6, 1


def with_leases(old: Document) -> Document:
    devices, claims = old[f"{_KNOWN}devices"], old[f"{_KNOWN}claims"]
    leases = _table_bytes(_leases(devices, claims, old["watcher.roster.last_us"]))
    return old | {
        f"{_TRACKER}table": _flow_table(old[f"{_TRACKER}table"], devices),
        f"{_TRACKER}leases.kept": leases,
        f"{_TRACKER}leases.untaken": leases,
    }


def _leases(devices: Array, claims: Array, last_us: Array) -> pa.Table:
    """Version 2 did not keep since when a device had an address, so each lease begins when its device was last seen."""
    named = np.flatnonzero(devices["kind"] == _BY_ADDRESS).tolist()
    holders = {devices[["name_hi", "name_lo"]][each].item(): each for each in named}
    held = claims[claims["is_held"] & (claims["device"] != 0)]
    holders |= {(hi, lo): device_id for hi, lo, device_id in held[["hi", "lo", "device"]].tolist()}
    names = [
        mac_text(lo % 2**48) if kind == _BY_MAC else address_text(hi, lo)
        for kind, hi, lo in devices[["kind", "name_hi", "name_lo"]].tolist()
    ]
    device_id = np.array(list(holders.values()), np.int64)
    columns = {
        "device": pa.array([names[each] for each in device_id], pa.string()),
        "address": pa.array([address_text(*address) for address in holders], pa.string()),
        "from_us": last_us[device_id],
        "until_us": last_us[device_id] + 1,
        "last_us": last_us[device_id],
        "device_id": device_id,
    }
    return pa.table(columns)


def _flow_table(old: Array, devices: Array) -> Array:
    table = np.zeros(len(old), flows.FLOW)
    for name in old.dtype.names or ():
        table[name] = old[name]
    owner, is_down = devices[old["device"]], old["clique"] == _DOWN
    main = {
        "hi": np.where(owner["ipv4"], 0, owner["other_hi"]),
        "lo": np.where(owner["ipv4"], owner["ipv4"], owner["other_lo"]),
    }
    for half in ("hi", "lo"):
        shown = np.where(is_down, old[f"dst_{half}"], old[f"src_{half}"])
        table[f"device_{half}"] = np.where(old["is_forged"], main[half], shown)
    return table


def _table_bytes(table: pa.Table) -> Array:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)
