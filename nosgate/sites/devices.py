"""The table `devices`: a watcher's roster, with what the connections and host names add to it."""

import functools
from collections import defaultdict

import numpy as np
import polars as pl

from nosgate.basics.addresses import address_text
from nosgate.basics.clock import NEVER, WINDOW_US
from nosgate.judging.notices import new_devices
from nosgate.live.watcher import Watcher
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase, sql_list
from nosgate.tracking.roster import MAX_WATCHED_DEVICES, PASSING_US
from nosgate.tracking.vendors import vendor_of

col = pl.col
# As `calls` in sql/select_minutes.sql: a router's errors and leases are no calls.
_IS_CALL = (
    col("is_outbound")
    & ~col("is_to_group")
    & ~(col("is_on_lan") & (~col("proto").is_in([6, 17]) | (col("port") == 68)))
)
_HAS_SENT = (col("sent_bytes") > 0) | col("is_outbound")
_ON_CONFLICT = {
    "first_us": "min(first_us, excluded.first_us)",
    "makes_calls": "makes_calls OR excluded.makes_calls",
    **{name: f"coalesce(excluded.{name}, {name})" for name in ("device_ip", "last_sent_us", "dhcp_name", "mdns_name")},
}
_vendor_of = functools.lru_cache(MAX_WATCHED_DEVICES)(vendor_of)


class DeviceNews:
    """What has been seen of the devices since they were last stored."""

    def __init__(self) -> None:
        self._by_device: dict[str, Document] = defaultdict(dict)
        self._host_names: dict[tuple[str, int, str], str] = {}  # by source, MAC and address

    def note(self, tables: dict[str, pl.DataFrame]) -> None:
        """Rows of the detail, by table."""
        if "progress" in tables:
            self._note_progress(tables["progress"])
        if "names" in tables:
            self._note_names(tables["names"])

    def _note_progress(self, progress: pl.DataFrame) -> None:
        sent = progress.filter(_HAS_SENT).group_by("device").agg(pl.max("last_us"), calls=_IS_CALL.any())
        for device, last_us, calls in sent.iter_rows():
            news = self._by_device[device]
            news |= {"last_sent_us": last_us, "makes_calls": calls or news.get("makes_calls", False)}

    def _note_names(self, names: pl.DataFrame) -> None:
        own = names.filter(col("source").is_in(["dhcp", "mdns"]))
        for source, mac, hi, lo, name in own.select("source", "own_mac", "own_hi", "own_lo", "name").iter_rows():
            self._host_names[source, mac, address_text(hi, lo)] = name

    def store(self, database: SiteDatabase, watcher: Watcher, horizon_us: int) -> None:
        """Also the notices of the devices that are new since `horizon_us`."""
        self._give_names(watcher)
        rows = _roster(watcher)
        for row in rows:
            database.put("devices", row | self._by_device.get(row["device"], {}), **_ON_CONFLICT)
        # Forged addresses would fill the table. They go when the watcher forgets them, unless something refers to them.
        database.run(
            f"""DELETE FROM devices WHERE last_us - first_us < ? AND given_name IS NULL
            AND device NOT IN {sql_list(row["device"] for row in rows)}
            AND device NOT IN (SELECT device FROM mutes UNION SELECT device FROM alerts WHERE device IS NOT NULL)""",
            PASSING_US,
        )
        database.run("DELETE FROM notices WHERE device NOT IN (SELECT device FROM devices) AND device IS NOT NULL")
        if watcher.driver.has_started:
            _note_new_devices(database, max(horizon_us, watcher.traffic_us(watcher.driver.burn_in_end)))

    def _give_names(self, watcher: Watcher) -> None:
        """A name goes by its MAC where one device has that, and else by its address."""
        identities, known = watcher.tracker.identities, watcher.roster.known
        macs = np.array([identities.mac(each) for each in known])
        for (source, mac, address), name in self._host_names.items():
            owners = known[(macs == mac) & (macs != 0)]
            device_id = owners[0] if len(owners) == 1 else identities.holder_of(address)
            if device := identities.name(device_id):
                self._by_device[device][f"{source}_name"] = name


def _roster(watcher: Watcher) -> list[Document]:
    roster, identities = watcher.roster, watcher.tracker.identities
    known, of_traffic = roster.known, watcher.traffic_times_us
    first_us, last_us = of_traffic(roster.first_us), of_traffic(roster.last_us)
    macs = [identities.mac(each) for each in known]
    return [
        {
            "device": identities.name(device_id),
            "device_ip": identities.main_address(device_id),
            "vendor": _vendor_of(mac) if macs.count(mac) == 1 else None,
            "first_us": int(min(first_us[device_id], last_us[device_id])),
            "last_us": int(last_us[device_id]),
            "makes_calls": False,
            "learns_until_us": None if until_us >= NEVER * WINDOW_US else int(of_traffic(np.array(until_us))),
            "is_allowed": is_allowed,
        }
        for device_id, mac, until_us, is_allowed in zip(
            known.tolist(), macs, watcher.judged_from_us(known).tolist(), watcher.spares(known).tolist(), strict=True
        )
    ]


def _note_new_devices(database: SiteDatabase, since_us: int) -> None:
    recent = database.rows(
        "SELECT device, device_ip, first_us AS first_sent_us, makes_calls + 0 AS calls FROM devices WHERE first_us >= ?",
        since_us,
    )
    for notice in new_devices(pl.DataFrame(recent), since_us) if recent else ():
        if not database.values("SELECT 1 FROM notices WHERE kind = ? AND device = ?", notice["kind"], notice["device"]):
            database.put("notices", notice)
