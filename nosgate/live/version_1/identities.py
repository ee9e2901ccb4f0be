"""The tracker and the roster of a version 1 state. Devices and flows keep their ids."""

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.udfs import flows, hosts, knowledge
from nosgate.udfs.knowledge import DEVICE_BY_ADDRESS, DEVICE_BY_MAC, LOCAL_PREFIX, ROUTER, End, Knowledge

_TRACKER, _ROSTER = "watcher.tracker.", "watcher.roster."
# Version 1 kept rows of plain words. These were its kinds of fact, and the first words of a flow.
_OLD_ROUTER, _OLD_HOST, _OLD_LOCAL_PREFIX, _OLD_BY_MAC = range(1, 5)
_OLD_FLOW_WORDS = ("src_hi", "src_lo", "dst_hi", "dst_lo", "rest", "number", "live_until")
_REPLACED = (f"{_TRACKER}facts", f"{_TRACKER}fact_counts", f"{_TRACKER}devices", f"{_ROSTER}addresses")


def with_identities(arrays: dict[str, Array]) -> dict[str, Array]:
    """All of a state's arrays, of which those of the tracker and the roster are replaced."""
    known = _with_devices(arrays[f"{_TRACKER}devices"])
    known.counters["flows_without_room"] = arrays[f"{_TRACKER}fact_counts"][0]
    _add_facts(known, arrays[f"{_TRACKER}facts"])
    _add_addresses(known, arrays[f"{_ROSTER}addresses"], arrays[f"{_ROSTER}last_us"])
    return (
        {name: values for name, values in arrays.items() if name not in _REPLACED}
        | {f"{_TRACKER}identities.known.{name}": values for name, values in known._asdict().items()}
        | {f"{_TRACKER}table": _flow_table(arrays[f"{_TRACKER}table"])}
    )


def _with_devices(old_devices: Array) -> Knowledge:
    known = knowledge.no_knowledge(len(old_devices) - 1)
    for device_id in np.flatnonzero(old_devices[:, 0]).tolist():
        kind, hi, lo = old_devices[device_id].tolist()
        known.counters["lowest_free_id"] = device_id
        knowledge.new_device(known, DEVICE_BY_MAC if kind == _OLD_BY_MAC else DEVICE_BY_ADDRESS, hi, lo)
        if kind == _OLD_BY_MAC:
            known.devices["mac"][device_id] = lo
        else:
            hosts.give_address(known.devices[device_id], End(hi, lo, 0, 0))
    known.counters["lowest_free_id"] = 0
    return known


def _add_facts(known: Knowledge, old_facts: Array) -> None:
    for kind, word, _, _ in old_facts[old_facts[:, 0] != 0].tolist():
        if kind == _OLD_ROUTER:
            knowledge.learn(known, ROUTER, 0, word, 1)
        elif kind == _OLD_LOCAL_PREFIX:
            knowledge.learn(known, LOCAL_PREFIX, word, 0, 1)
        elif kind == _OLD_HOST and (device_id := knowledge.recall(known, DEVICE_BY_MAC, 0, word)):
            known.devices["is_host"][device_id] = known.devices["is_answered"][device_id] = True


def _add_addresses(known: Knowledge, addresses: Array, last_us: Array) -> None:
    """Where two devices had one address, the one that was seen last holds it."""
    for device_id in np.argsort(last_us, kind="stable").tolist():
        device = known.devices[device_id]
        mac = int(device["mac"])
        if not mac or knowledge.is_router(known, mac):  # a router's traffic has long gone by its address
            continue
        for hi, lo in reversed(addresses[device_id].tolist()):
            if hi or lo:
                hosts.give_address(device, End(hi, lo, mac, 0))
                row = knowledge.new_claim(known.claims, device_id, mac, hi, lo)
                known.claims["is_answered"][row] = True
                knowledge.note_sent(known.claims[row], int(last_us[device_id]))
                knowledge.hold(known.claims, row)


def _flow_table(old_table: Array) -> Array:
    """The hash is the same, so each flow keeps its row."""
    table = np.zeros(len(old_table), flows.FLOW)
    for word, name in enumerate(_OLD_FLOW_WORDS):
        table[name] = old_table[:, word]
    table["device"], table["clique"] = np.divmod(old_table[:, len(_OLD_FLOW_WORDS)], 4)
    return table
