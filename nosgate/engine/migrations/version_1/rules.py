"""What the rules of a version 1 state had learnt.

Version 1 kept everything by position. The numbers below are its positions, and the names are those of version 2.
It fills today's record types. Before you change one of those, copy its present form here.
"""

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.ports import WEB_PORTS
from nosgate.engine.judging.recollection import Keys
from nosgate.rules.language.peers import KNOWN_BY_ADDRESS
from nosgate.rules.language.profiles import VARIED_OWNERS, VARIED_RECALL
from nosgate.store.files import Document
from nosgate.udfs import connections, limits, recall
from nosgate.udfs import ledger as layout
from nosgate.udfs.expiring import LONG_AGO_S

_EPOCH_S = 86_400 << 22  # was added to every second, so that 0 could mean never
_DEVICE_FIELDS = {
    "first": 0,
    "learnt": 3,
    "is_relearning": 4,
    "ripened": 5,
    "held": 6,
    "two_way": 8,
    "roams": 9,
    "peak": 10,
}
_CONTACT_FIELDS = {
    "peer_hi": 0,
    "peer_lo": 1,
    "service": 2,
    "flags": 4,
    "minutes": 7,
    "five minutes": 8,
    "half hours": 9,
}
_HISTORY_FIELDS = (
    *("record", "anchor", "pending", "ripe", "typical", "figures_seen"),
    *("highest_peak", "second_peak", "third_peak", "has_learnt"),
)
_IS_KNOWN, _IS_ANSWERED = 1, 2
_LIMITS = (
    *("scan, sum of 10 s", "flood, sum of 10 s", "flood-like-video, sum of 10 s", "flood-of-calls, sum of 10 s"),
    *("dns-long-queries, sum of 10 s", "dns-new-names, sum of 10 s", "dns-queries, sum of 10 s"),
    *("new-service-upload, sum of 10 s", "upload, sum of 10 s"),
    *(
        f"{rule}, sum of {span_s} s"
        for span_s in (60, 600)
        for rule in ("scan", "guessing", "dns-long-queries", "dns-new-names", "dns-queries", "many-calls")
    ),
    *("upload, lowest of 720 s", "scan, sum of 3600 s"),
    *(f"{rule}, sum of 14400 s" for rule in ("scan", "guessing", "dns-long-queries", "dns-new-names")),
    *("quiet-upload, lowest of 4800 s", "quiet-upload, second lowest of 14400 s"),
)
# Version 1 counted two things together that now have a rule each. Its record is no lower than that of either.
_HEIRS = {
    **{
        f"scan, sum of {span_s} s": [f"scan, sum of {span_s} s", f"port-scan, sum of {span_s} s"]
        for span_s in (10, 60, 600, 14400)
    },
    "dns-queries, sum of 60 s": ["dns-queries, sum of 60 s", "dns-nameless-queries, sum of 60 s"],
    "dns-queries, sum of 600 s": ["dns-nameless-queries, sum of 600 s"],
}
_PACES = ("minutes", "five minutes", "half hours")
_JUDGE = "watcher.driver.judges.nos-plus"


def device_judge(ledger: Document) -> Document:
    now_s, start_s, burn_in_end_s = (ledger["clock"][:3] - _EPOCH_S).tolist()
    old = {name: ledger["devices"][:, place] for name, place in _DEVICE_FIELDS.items()}
    devices = np.zeros(len(ledger["devices"]), layout.DEVICE)
    devices["is_seen"], devices["is_relearning"], devices["last_s"] = old["first"] > 0, old["is_relearning"], LONG_AGO_S
    for name, source in (
        ("learns_from_s", "first"),
        ("ripened_s", "ripened"),
        ("held_until_s", "held"),
    ):
        devices[name] = old[source] - _EPOCH_S
    devices["is_in_incident"] = old["held"] > 0
    came_in_time = (devices["learns_from_s"] < burn_in_end_s) & ~devices["is_relearning"]
    needed_s = np.maximum(min(burn_in_end_s - start_s, limits.DAY_S) // (1 + came_in_time), limits.LEAST_HISTORY_S)
    planned_s = np.maximum(burn_in_end_s, devices["learns_from_s"] + needed_s)
    devices["learns_until_s"] = np.where(old["learnt"] > 0, devices["learns_from_s"] + old["learnt"] - 1, planned_s)

    by_name = {}
    for place, name in (
        (place, heir) for place, old_name in enumerate(_LIMITS) for heir in _HEIRS.get(old_name, [old_name])
    ):
        history = by_name[f"history of {name}"] = np.zeros(len(devices), layout.HISTORY)
        for field, values in zip(_HISTORY_FIELDS, [*ledger["history"][:, place].T, old["learnt"] > 0], strict=True):
            history[field] = values
        by_name[f"learning of {name}"] = np.array([LONG_AGO_S, LONG_AGO_S, ledger["pooled"][place]])
    by_name |= {f"learning of beacon, {pace}": np.array([LONG_AGO_S, LONG_AGO_S, 0.0]) for pace in _PACES}

    device_id, contact = np.nonzero(ledger["contact_keys"])
    contacts = pl.DataFrame(
        {
            "device_id": device_id,
            **{name: ledger["contacts"][device_id, contact, place] for name, place in _CONTACT_FIELDS.items()},
        }
    ).with_columns(
        proto=pl.col("service") // 65_536, port=pl.col("service") % 65_536, is_known=pl.col("flags") & _IS_KNOWN
    )
    is_service = (pl.col("peer_hi") == 0) & (pl.col("peer_lo") == 0)
    services, peers = contacts.filter(is_service), contacts.filter(~is_service)
    each_device = pl.DataFrame({"device_id": np.arange(len(devices)), "peak": old["peak"], "roams": old["roams"] > 0})
    learnt = {
        "known targets": _entries(peers, ("peer_hi", "peer_lo", "proto", "port"), "is_known"),
        # Version 1 stored only addresses. So any name that a known address later turns out to have counts as known too.
        "known hosts": _entries(
            peers.with_columns(pl.col("is_known") * KNOWN_BY_ADDRESS), ("peer_hi", "peer_lo"), "is_known"
        ),
        "known services": _entries(services, ("proto", "port"), "is_known"),
        "heaviest minute": _entries(each_device, (), "peak"),
        **{f"most peers of {pace}": _entries(services, ("proto", "port"), pace) for pace in _PACES},
    }
    by_name |= {f"memory of {name}": entries for name, entries in learnt.items()}
    by_name |= {f"learning of memory {name}": np.array(LONG_AGO_S) for name in learnt}
    by_name[f"memory of {VARIED_RECALL}"] = _entries(_with_computers(each_device, peers), (), "is_computer")

    return {
        f"{_JUDGE}.clock": np.array(
            [(now_s, start_s, burn_in_end_s, ledger["pooled"][-1] or limits.PRIOR_EXPONENT)], layout.CLOCK
        ),
        f"{_JUDGE}.devices": devices,
        **{f"{_JUDGE}.by_name.{name}": values for name, values in by_name.items()},
        "watcher.connections.is_two_way": old["two_way"] > 0,
        "watcher.connections.acquaintances.live": _servers(peers.filter(pl.col("flags") & _IS_ANSWERED > 0), now_s),
    }


def _with_computers(each_device: pl.DataFrame, peers: pl.DataFrame) -> pl.DataFrame:
    """Version 1 let a device become a computer at any time. Those that may yet do so are known by their many sites."""
    sites = peers.filter(pl.col("is_known") > 0, pl.col("port").is_in(WEB_PORTS))
    owner = pl.when(pl.col("peer_hi") == 0).then(pl.col("peer_lo") // 2**16).otherwise(pl.col("peer_hi") // 2**32)
    varied = sites.group_by("device_id").agg(owners=owner.n_unique()).filter(pl.col("owners") >= VARIED_OWNERS)
    return each_device.with_columns(
        is_computer=pl.col("roams") | pl.col("device_id").is_in(varied["device_id"].implode())
    )


def _entries(rows: pl.DataFrame, per: tuple[str, ...], value: str) -> Array:
    rows = rows.filter(pl.col(value).cast(pl.Int64) > 0)
    entries = np.zeros(len(rows), recall.ENTRY)
    entries["key"], entries["expires_s"] = Keys(rows, np.zeros(len(rows), np.int64)).of(per), recall.FOR_GOOD_S
    entries["value"], entries["device_id"] = rows[value].to_numpy(), rows["device_id"].to_numpy()
    return entries[np.unique(entries["key"], return_index=True)[1]]


def _servers(peers: pl.DataFrame, now_s: int) -> Array:
    """So that a server that speaks first after the restart is not taken for a caller."""
    entries = np.zeros(len(peers), connections.ACQUAINTANCE)
    entries["key"] = [
        connections.server_key(*row) for row in peers["device_id", "peer_hi", "peer_lo", "proto", "port"].iter_rows()
    ]
    entries["device_id"], entries["expires_s"] = peers["device_id"].to_numpy(), now_s + limits.DAY_S
    return entries
