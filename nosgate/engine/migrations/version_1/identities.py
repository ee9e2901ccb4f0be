"""The tracker and the roster of a version 1 state. Devices and flows keep their ids.

Version 2 kept hash tables. Only its migration reads the arrays that are made here, so they are plain lists, and have
only the fields that version 1 can fill.
"""

import numpy as np

from nosgate.basics.arrays import Array

_TRACKER, _ROSTER = "watcher.tracker.", "watcher.roster."
# Version 1 kept rows of plain words. These were its kinds of fact, and the first words of a flow.
_OLD_ROUTER, _OLD_HOST, _OLD_LOCAL_PREFIX, _OLD_BY_MAC = range(1, 5)
_OLD_FLOW_WORDS = ("src_hi", "src_lo", "dst_hi", "dst_lo", "rest", "number", "live_until")
_ROUTER, _LOCAL_PREFIX, _BY_MAC, _BY_ADDRESS = 1, 2, 5, 6  # version 2's kinds of fact
_DEVICE = ("kind", "name_hi", "name_lo", "mac", "ipv4", "home_ipv4", "other_hi", "other_lo", "is_host", "is_answered")
_CLAIM = (
    *("mac", "hi", "lo", "device", "first_sent_us", "last_sent_us"),
    *("sent_packets", "is_answered", "is_proven", "is_held"),
)


def with_identities(arrays: dict[str, Array]) -> dict[str, Array]:
    """All of a state's arrays, with the tracker's in the form of version 2."""
    kinds, words = arrays[f"{_TRACKER}facts"][:, :2].T
    routers, devices = words[kinds == _OLD_ROUTER], _devices(arrays[f"{_TRACKER}devices"], words[kinds == _OLD_HOST])
    facts = [(_ROUTER, 0, mac, 1) for mac in routers]
    facts += [(_LOCAL_PREFIX, prefix, 0, 1) for prefix in words[kinds == _OLD_LOCAL_PREFIX]]
    facts += [(kind, hi, lo, at) for at, (kind, hi, lo) in enumerate(devices[["kind", "name_hi", "name_lo"]].tolist())]
    known = {
        "claims": _claims(devices, routers, arrays[f"{_ROSTER}addresses"], arrays[f"{_ROSTER}last_us"]),
        "devices": devices,
        "facts": np.array(facts, _words("kind", "hi", "lo", "value")),
        "counters": np.array([(arrays[f"{_TRACKER}fact_counts"][0],)], _words("flows_without_room")),
    }
    tracker = {f"identities.known.{name}": values for name, values in known.items()}
    tracker["table"] = _flow_table(arrays[f"{_TRACKER}table"])
    return arrays | {_TRACKER + name: values for name, values in tracker.items()}


def _words(*names: str) -> list[tuple[str, str]]:
    return [(name, "?" if name.startswith("is_") else "i8") for name in names]


def _devices(old: Array, hosts: Array) -> Array:
    devices, is_by_mac = np.zeros(len(old), _words(*_DEVICE)), old[:, 0] == _OLD_BY_MAC
    devices["kind"] = np.select([is_by_mac, old[:, 0] != 0], [_BY_MAC, _BY_ADDRESS])
    devices["name_hi"], devices["name_lo"], devices["mac"] = old[:, 1], old[:, 2], old[:, 2] * is_by_mac
    devices["is_host"] = devices["is_answered"] = is_by_mac & np.isin(old[:, 2], hosts)
    for device_id in np.flatnonzero(devices["kind"] == _BY_ADDRESS):
        _give_address(devices[device_id], *old[device_id, 1:].tolist())
    return devices


def _give_address(device: np.void, hi: int, lo: int) -> None:
    is_link_local = (hi, lo >> 16) == (0, 0xFFFF_A9FE) or (hi >> 54) & 0x3FF == 0xFE80 >> 6
    if (hi, lo >> 32) == (0, 0xFFFF) and not is_link_local:
        device["ipv4"] = device["home_ipv4"] = lo
    elif not is_link_local or device["other_hi"] == device["other_lo"] == 0:
        device["other_hi"], device["other_lo"] = hi, lo


def _claims(devices: Array, routers: Array, addresses: Array, last_us: Array) -> Array:
    """Also gives the devices their addresses. Where two had the same, the one that was seen last holds it."""
    claims = {}
    for device_id in np.argsort(last_us, kind="stable").tolist():
        mac, seen_us = devices["mac"][device_id], last_us[device_id]
        if not mac or mac in routers:  # a router's traffic has long gone by its address
            continue
        for hi, lo in reversed(addresses[device_id].tolist()):
            if hi or lo:
                _give_address(devices[device_id], hi, lo)
                claims[hi, lo] = mac, hi, lo, device_id, seen_us, seen_us, 1, True, True, True
    return np.array([(0,) * len(_CLAIM), *claims.values()], _words(*_CLAIM))  # row 0 stands for no claim


def _flow_table(old_table: Array) -> Array:
    table = np.zeros(len(old_table), _words(*_OLD_FLOW_WORDS, "device", "clique", "claim", "is_forged"))
    for word, name in enumerate(_OLD_FLOW_WORDS):
        table[name] = old_table[:, word]
    table["device"], table["clique"] = np.divmod(old_table[:, len(_OLD_FLOW_WORDS)], 4)
    return table
