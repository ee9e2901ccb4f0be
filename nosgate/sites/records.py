"""Read a site's tables as its users see them. It loads no large library, so `status` and `mute` start at once."""

import re

from nosgate.basics.clock import HOUR_US, SECOND_US
from nosgate.basics.units import device_label
from nosgate.response.mutes import Behaviour, Mute, covering
from nosgate.store.files import Document
from nosgate.store.site import Site, flag
from nosgate.store.site_database import SiteDatabase, sql_list

# Others are no host names, and have no place in a command that an owner is invited to paste.
PLAIN_PEER = re.compile(r"[a-z0-9_:][a-z0-9_.:-]{0,252}")


def newest_us(database: SiteDatabase) -> int | None:
    """The site's latest traffic."""
    newest: int | None = database.fact("pulse", {}).get("newest_us")
    return newest


def clock_us(database: SiteDatabase) -> int:
    """The site's present: its latest traffic, or later on a live link that is silent. 0 before any traffic."""
    return int(database.fact("pulse", {}).get("clock_us", 0))


def is_running(alert: Document, clock_us: int) -> bool:
    """One that began well after the site's present is from before its clock went back, and has ended."""
    return bool(alert["began_us"] - HOUR_US <= clock_us < alert["end_us"])


def read_mutes(database: SiteDatabase, with_removed: bool = False) -> list[Mute]:
    query = f"SELECT {', '.join(Mute._fields)} FROM mutes WHERE ? OR NOT is_removed ORDER BY mute_id"
    return [Mute(**row) for row in database.rows(query, with_removed)]


def mutes_covering(alert: Document, mutes: list[Mute], at_us: int) -> list[Mute]:
    return covering(mutes, alert["device"], Behaviour.of(alert), at_us)


def is_covered(alert: Document, mutes: list[Mute], at_us: int) -> bool:
    return bool(mutes_covering(alert, mutes, at_us))


def mute_fields(alert: Document) -> Document:
    """The `kind` and `peer` of the narrowest mute that covers the alert."""
    return {"kind": alert["kind"], "peer": next(filter(PLAIN_PEER.fullmatch, alert["parties"]), None)}


def mute_command(site: Site, alert: Document, device: str | None = None) -> str | None:
    """`device` stands in for an address that the device no longer has."""
    if not (device := device or alert["device_ip"]):
        return None
    flags = [word for name, value in mute_fields(alert).items() if value for word in flag(f"--{name}", value)]
    return site.command("mute", "--device", device, *flags)


def read_alerts(database: SiteDatabase, condition: str = "true", *parameters: object) -> list[Document]:
    """Those that meet an SQL condition, in the order in which they were raised."""
    alerts = database.rows(
        f"""SELECT own.*, device_name FROM (SELECT * FROM alerts WHERE {condition}) AS own
        LEFT JOIN devices USING (device) ORDER BY alert_id""",
        *parameters,
    )
    holders = holders_of_addresses(database) if alerts else {}
    for alert in alerts:
        del alert["is_muted_by_watcher"], alert["marked_by_mute_id"]
        has_moved = holders.get(alert["device_ip"]) != alert["device"]
        alert["mute_command"] = mute_command(database.site, alert, alert["device"] if has_moved else None)
    return alerts


def holders_of_addresses(database: SiteDatabase) -> dict[str, str]:
    """For each device's latest address, the device that sent from it last."""
    rows = database.rows("SELECT device_ip, device FROM devices ORDER BY coalesce(last_sent_us, 0), last_us")
    return {row["device_ip"]: row["device"] for row in rows}


def read_devices(database: SiteDatabase) -> list[Document]:
    devices = database.rows("SELECT * FROM devices ORDER BY first_us, device")
    gaps_us = [tuple(gap.values()) for gap in database.rows("SELECT start_us, end_us FROM gaps")]
    for device in devices:
        judged_us = _judged_us(device, gaps_us)
        device["judged_s"] = judged_us / SECOND_US
        device["judged_from_us"] = device["learns_until_us"] if judged_us else None
    return devices


def _judged_us(device: Document, gaps_us: list[tuple[int, ...]]) -> int:
    if device["is_allowed"] or not device["makes_calls"] or None in (device["learns_until_us"], device["last_sent_us"]):
        return 0
    from_us, to_us = max(device["learns_until_us"], device["first_us"]), device["last_sent_us"]
    missing_us = sum(max(0, min(to_us, end_us) - max(from_us, start_us)) for start_us, end_us in gaps_us)
    return int(max(0, to_us - from_us - missing_us))


def read_leads(database: SiteDatabase) -> list[Document]:
    return database.rows("SELECT leads.*, device_name FROM leads LEFT JOIN devices USING (device) ORDER BY rank")


def read_notices(database: SiteDatabase) -> list[Document]:
    return database.rows(
        "SELECT notices.*, device_ip, device_name FROM notices LEFT JOIN devices USING (device) ORDER BY start_us, notice_id"
    )


def read_listed_mutes(database: SiteDatabase) -> list[Document]:
    return database.rows(
        """SELECT mute_id, device, kind, peer, until_us, coalesce(device_ip, device) AS device_ip, device_name,
        coalesce(until_us <= ?, false) AS has_ended
        FROM mutes LEFT JOIN devices USING (device) WHERE NOT is_removed ORDER BY mute_id""",
        clock_us(database),
    )


def relearnt_texts(database: SiteDatabase, requests: list[Document]) -> list[str]:
    query = f"SELECT * FROM devices WHERE device IN {sql_list(each['device'] for each in requests)}"
    return [f"{who(row)} learns afresh from here on." for row in database.rows(query)]


def who(row: Document) -> str:
    """The device of an alert, a mute or a row of `devices`."""
    return device_label(row["device_name"], row["device_ip"] or row["device"] or "an unknown device")


def mute_text(mute: Document) -> str:
    kind = f"{mute['kind']} alerts" if mute["kind"] else "all alerts"
    return f"{kind} of {who(mute)}" + (f" about {mute['peer']}" if mute["peer"] else "")
