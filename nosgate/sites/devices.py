"""The tables `devices` and `leases`: what an engine knows, with what the connections and host names add to it."""

from collections import Counter, defaultdict
from typing import NamedTuple

import polars as pl

from nosgate.basics.addresses import address_text
from nosgate.engine.decisions import Decisions
from nosgate.engine.engine import Engine
from nosgate.engine.identity.roster import PASSING_US
from nosgate.model.devices import Device, Lease
from nosgate.sites.leases import holder_of, holder_within, store_lease
from nosgate.store.files import Document
from nosgate.store.site_database import SiteDatabase, sql_list

col = pl.col
# A router sends errors by ICMP, and leases to port 68, without being anyone's client.
_IS_CALL = (
    col("is_outbound")
    & ~col("is_to_group")
    & ~(col("is_on_lan") & (~col("proto").is_in([6, 17]) | (col("port") == 68)))
)
_HAS_SENT = (col("sent_bytes") > 0) | col("is_outbound")
_FROM_ENGINE = ("device", "device_ip", "vendor", "first_us", "last_us", "makes_calls", "learns_until_us", "is_allowed")
_ON_CONFLICT = {
    "first_us": "min(first_us, excluded.first_us)",
    "makes_calls": "makes_calls OR excluded.makes_calls",
    # A device whose calls were all spared stays allowed until the rules meet it.
    "is_allowed": "excluded.is_allowed OR (is_allowed AND makes_calls AND excluded.learns_until_us IS NULL)",
    **{name: f"coalesce(excluded.{name}, {name})" for name in ("device_ip", "last_sent_us", "dhcp_name", "mdns_name")},
}


class _HostName(NamedTuple):
    source: str  # `dhcp` or `mdns`
    mac: int  # 0 if it gave none
    address: str
    name: str


class DeviceNews:
    """What has been seen of the devices since they were last stored."""

    def __init__(self) -> None:
        self._columns: dict[str, Document] = defaultdict(dict)  # by device
        self._announced_us: dict[_HostName, int] = {}
        self._leases: dict[tuple[str, int], Lease] = {}
        self._forgotten: list[Device] = []
        self._with_spared_calls: set[str] = set()

    def note_decisions(self, decisions: Decisions) -> None:
        self._leases |= {(lease.address, lease.from_us): lease for lease in decisions.leases}
        self._forgotten += decisions.forgotten

    def note_rows(self, tables: dict[str, pl.DataFrame]) -> None:
        """Rows of the detail, by table."""
        if "progress" in tables:
            sent = tables["progress"].filter(_HAS_SENT).group_by("device").agg(pl.max("last_us"), calls=_IS_CALL.any())
            for device, last_us, calls in sent.iter_rows():
                news = self._columns[device]
                news |= {"last_sent_us": last_us, "makes_calls": calls or news.get("makes_calls", False)}
            self._with_spared_calls.update(tables["progress"].filter("is_spared", _IS_CALL)["device"].unique())
        if "names" in tables:
            own = tables["names"].filter(col("source").is_in(["dhcp", "mdns"]))
            for ts_us, source, mac, hi, lo, name in own[
                "ts_us", "source", "own_mac", "own_hi", "own_lo", "name"
            ].rows():
                self._announced_us[_HostName(source, mac, address_text(hi, lo), name)] = ts_us

    def store(self, database: SiteDatabase, engine: Engine, horizon_us: int) -> None:
        """Also the notices of the devices that are new since `horizon_us`."""
        for lease in self._leases.values():
            store_lease(database, lease)
        self._give_names(database, engine)
        known = engine.devices(engine.roster.known)
        for device in (*self._forgotten, *known):
            row = {name: getattr(device, name) for name in _FROM_ENGINE} | self._columns.get(device.device, {})
            row["is_allowed"] |= device.learns_until_us is None and device.device in self._with_spared_calls
            if not device.is_profile_given:
                row["found_profile"] = device.profile
            database.put("devices", row, **_ON_CONFLICT)
        database.run("UPDATE devices SET settings_profile = NULL WHERE settings_profile IS NOT NULL")
        for name, profile in engine.given_profiles.by_setting.items():
            database.run("UPDATE devices SET settings_profile = ? WHERE device = ?", profile, name)
        _delete_forged(database, [device.device for device in known])
        if engine.driver.has_started:
            _note_new_devices(database, max(horizon_us, engine.traffic_us(engine.driver.burn_in_end)))

    def _give_names(self, database: SiteDatabase, engine: Engine) -> None:
        """A name goes by its MAC where that is one device's own, and else to whoever held its address."""
        identities, granted = engine.tracker.identities, engine.tracker.grants.named()
        macs = {identities.name(each): identities.mac(each) for each in engine.roster.known}
        users = Counter(macs.values())
        owners = {mac: device for device, mac in macs.items() if mac and users[mac] == 1}
        for announced, ts_us in sorted(self._announced_us.items(), key=lambda pair: pair[1]):
            if not (device := owners.get(announced.mac)):
                device = holder_of(database, announced.address, ts_us)
                if (mac := macs.get(device)) and users[mac] > 1:
                    # Until they were told apart, the first device behind a shared MAC stood in for the others.
                    device = holder_of(database, announced.address)
                elif mac and announced.mac:  # it is another's name
                    continue
            if device:
                self._columns[device][f"{announced.source}_name"] = announced.name
        for grant in granted:  # these come last, since the owner may have chosen them on the server
            holder = owners.get(grant.mac) or holder_within(database, grant.address, grant.from_us, grant.until_us)
            mac = macs.get(holder, 0)
            if holder and (grant.mac in (0, mac) or not mac or users[mac] > 1):
                self._columns[holder]["dhcp_name"] = grant.name


def _delete_forged(database: SiteDatabase, known: list[str]) -> None:
    """Forged addresses would fill the tables. They go when the engine forgets them, unless something refers to them."""
    database.run(
        f"""DELETE FROM devices WHERE last_us - first_us < ? AND given_name IS NULL AND NOT is_profile_given
        AND device NOT IN {sql_list(known)}
        AND device NOT IN (SELECT device FROM mutes UNION SELECT device FROM alerts WHERE device IS NOT NULL)""",
        PASSING_US,
    )
    for table in ("notices", "leases"):
        database.run(f"DELETE FROM {table} WHERE device NOT IN (SELECT device FROM devices) AND device IS NOT NULL")


def _note_new_devices(database: SiteDatabase, since_us: int) -> None:
    database.run(
        """INSERT INTO notices (kind, start_us, device, reason)
        SELECT 'new-device', first_us, device, coalesce(device_ip, device) || ' is new on the network' FROM devices
        WHERE first_us >= ? AND makes_calls AND device NOT IN (SELECT device FROM notices WHERE kind = 'new-device')
        ORDER BY first_us""",
        since_us,
    )
