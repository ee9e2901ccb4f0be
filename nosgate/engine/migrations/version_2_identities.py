"""The tracker of a version 2 state. Devices and flows keep their ids, and each address that is held gets a lease."""

from collections import defaultdict

import numpy as np

from nosgate.basics.addresses import address_text, mac_text
from nosgate.basics.arrays import Array, json_bytes
from nosgate.store.files import Document
from nosgate.udfs.flows import FLOW, flow_keys

_TRACKER = "watcher.tracker."
_KNOWN = f"{_TRACKER}identities.known."
_ROUTER, _LOCAL_PREFIX, _ON_LINK, _PREFIX_BEHIND, _BY_MAC, _BY_ADDRESS = range(1, 7)  # its kinds of fact
_DOWN = 1


def with_identities(old: Document) -> Document:
    facts, devices, claims = (_rows(old[f"{_KNOWN}{name}"]) for name in ("facts", "devices", "claims"))
    known = _facts(facts) | _claims(claims)
    known["devices"] = {at: _device(at, device) for at, device in enumerate(devices) if device["kind"]}
    known["most_devices"] = len(devices) - 1
    known["flows_without_room"] = int(old[f"{_KNOWN}counters"]["flows_without_room"][0])
    leases = json_bytes(_leases(facts, claims, known["devices"], old["watcher.roster.last_us"].tolist()))
    return old | {
        f"{_TRACKER}identities.saved": json_bytes(known),
        f"{_TRACKER}identities.leases.kept": leases,
        f"{_TRACKER}identities.leases.untaken": leases,
        f"{_TRACKER}flows.live": _flows(old[f"{_TRACKER}table"], old[f"{_KNOWN}devices"], old[f"{_KNOWN}claims"]),
        f"{_TRACKER}flows.evicted": old.get(f"{_TRACKER}evicted", np.array(0)),
    }


def _rows(table: Array) -> list[Document]:
    return [dict(zip(table.dtype.names or (), row, strict=True)) for row in table.tolist()]


def _facts(facts: list[Document]) -> Document:
    by_kind, behind = defaultdict(list), defaultdict(list)
    for fact in facts:
        by_kind[fact["kind"]].append((fact["hi"], fact["lo"], fact["value"]))
    for _, mac, prefix in by_kind[_PREFIX_BEHIND]:
        behind[mac].append(prefix)
    return {
        "routers": [mac for _, mac, _ in by_kind[_ROUTER]],
        "local_prefixes": [prefix for prefix, _, _ in by_kind[_LOCAL_PREFIX]],
        "on_link": [(hi, lo) for hi, lo, _ in by_kind[_ON_LINK]],
        "prefixes_behind": behind,
        "by_mac": {mac: device_id for _, mac, device_id in by_kind[_BY_MAC]},
        "by_address": {f"{hi},{lo}": device_id for hi, lo, device_id in by_kind[_BY_ADDRESS]},
    }


def _device(device_id: int, old: Document) -> Document:
    """Here and in a claim, the fields that are not named go over as they are."""
    hi, lo, other = old["name_hi"], old["name_lo"], (old["other_hi"], old["other_lo"])
    name = mac_text(lo % 2**48) if old["kind"] == _BY_MAC else address_text(hi, lo)
    ipv4 = {field: (0, old[field]) if old.get(field) else None for field in ("ipv4", "former_ipv4", "home_ipv4")}
    return old | ipv4 | {"id": device_id, "name": name, "other_address": other if any(other) else None}


def _claims(claims: list[Document]) -> Document:
    by_address: dict[str, Document] = defaultdict(dict)
    for old in (claim for claim in claims if claim["mac"]):
        hi, lo = old["hi"], old["lo"]
        by_address[f"{hi},{lo}"][old["mac"]] = old | {
            "device_id": old["device"],
            "address": (hi, lo),
            "is_leased": (hi, lo >> 32) == (0, 0xFFFF) and lo >> 16 != 0xFFFF_A9FE,
            "all_sent_packets": old["sent_packets"],
        }
    return {"claims": by_address, "claim_count": sum(map(len, by_address.values()))}


def _leases(
    facts: list[Document], claims: list[Document], devices: dict[int, Document], last_us: list[int]
) -> list[object]:
    """Version 2 did not keep since when a device had an address, so each lease begins when its device was last seen."""
    holders = {(fact["hi"], fact["lo"]): fact["value"] for fact in facts if fact["kind"] == _BY_ADDRESS}
    holders |= {(each["hi"], each["lo"]): each["device"] for each in claims if each["is_held"] and each["device"]}
    return [
        (devices[each]["name"], address_text(*address), last_us[each], last_us[each] + 1, last_us[each], each)
        for address, each in holders.items()
    ]


def _flows(table: Array, devices: Array, claims: Array) -> Array:
    old = table[table["number"] != 0]
    flows, owner = np.zeros(len(old), FLOW), devices[old["device"]]
    flows["key"] = flow_keys(*(old[name].copy() for name in ("src_hi", "src_lo", "dst_hi", "dst_lo", "rest")))
    flows["flow_id"], flows["expires_s"], flows["packets"] = old["number"] - 1, old["live_until"] + 1, 1
    flows["device_id"], flows["clique_id"], flows["is_forged"] = old["device"], old["clique"], old["is_forged"]
    flows["claim_mac"] = claims["mac"][old["claim"]]
    for half, ipv4 in (("hi", 0), ("lo", owner["ipv4"])):
        shown = np.where(old["clique"] == _DOWN, old[f"dst_{half}"], old[f"src_{half}"])
        flows[f"device_{half}"] = np.where(
            old["is_forged"], np.where(owner["ipv4"], ipv4, owner[f"other_{half}"]), shown
        )
    return flows
