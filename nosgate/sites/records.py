"""Read a site's tables as its users see them. It loads no large library, so `status` and `mute` start at once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nosgate.basics.clock import SECOND_US
from nosgate.basics.units import device_label
from nosgate.model.alerts import Alert
from nosgate.model.cases import Member, behaviour_of
from nosgate.model.devices import Device, DeviceState
from nosgate.model.leads import Lead, untold_suspects
from nosgate.model.mutes import Behaviour, Mute, covering
from nosgate.model.notices import Notice
from nosgate.model.record import Record
from nosgate.model.unjudged import Gap
from nosgate.sites.leases import holder_of
from nosgate.store.files import Document
from nosgate.store.site import Site, flag
from nosgate.store.site_database import SiteDatabase, sql_list

# Others are no host names, and have no place in a command that an owner is invited to paste.
PLAIN_PEER = re.compile(r"[a-z0-9_:][a-z0-9_.:-]{0,252}")


@dataclass(frozen=True, kw_only=True)
class Pulse(Record):
    """How far a site's traffic has come. The defaults are those of a site that has had none."""

    at_us: int = 0  # when this was stored, by the machine's clock
    newest_us: int | None = None  # the latest traffic
    clock_us: int = 0  # the site's present: its latest traffic, or later on a live link that is silent
    burn_in_end_us: int | None = None
    is_stream: bool = False  # whether `watch` feeds the site, and not imports
    is_enforcing: bool = False


def pulse_of(database: SiteDatabase) -> Pulse:
    return Pulse.of(database.fact("pulse", {}))


def read_mutes(database: SiteDatabase, with_removed: bool = False) -> list[Mute]:
    query = """SELECT mute_id, device, kind, peer, until_us, coalesce(device_ip, device) AS device_ip, device_name,
        coalesce(until_us <= ?, false) AS has_ended
        FROM mutes LEFT JOIN devices USING (device) WHERE ? OR NOT is_removed ORDER BY mute_id"""
    return [Mute(**row) for row in database.rows(query, pulse_of(database).clock_us, with_removed)]


def mutes_covering(alert: Alert, mutes: list[Mute], at_us: int) -> list[Mute]:
    return covering(mutes, alert.device, Behaviour.of(alert), at_us)


def is_covered(alert: Alert, mutes: list[Mute], at_us: int) -> bool:
    return bool(mutes_covering(alert, mutes, at_us))


def mute_fields(behaviour: Behaviour) -> Document:
    """The `kind` and `peer` of the narrowest mute that covers it."""
    return {"kind": behaviour.kind, "peer": next(filter(PLAIN_PEER.fullmatch, behaviour.parties), None)}


def mute_command(site: Site, behaviour: Behaviour, device: str | None = None) -> str | None:
    """`device` stands in for an address that the device no longer has."""
    if not (device := device or behaviour.device_ip):
        return None
    flags = [word for name, value in mute_fields(behaviour).items() if value for word in flag(f"--{name}", value)]
    return site.command("mute", "--device", device, *flags)


def _add_mute_commands(database: SiteDatabase, members: Sequence[Member]) -> None:
    holders = {address: holder_of(database, address) for address in {each.device_ip for each in members}}
    for each in members:
        has_moved = holders[each.device_ip] != each.device
        each.mute_command = mute_command(database.site, behaviour_of(each), each.device if has_moved else None)


def read_alerts(database: SiteDatabase, condition: str = "true", *parameters: object) -> list[Alert]:
    """Those that meet an SQL condition, in the order in which they were raised. They come without their `evidence`."""
    query = f"""SELECT own.*, device_name FROM (SELECT * FROM alerts WHERE {condition}) AS own
        LEFT JOIN devices USING (device) ORDER BY alert_id"""
    alerts = list(map(Alert.of, database.rows(query, *parameters)))
    _add_mute_commands(database, alerts)
    return alerts


def with_evidence(database: SiteDatabase, alert: Alert) -> Alert:
    stored = database.values("SELECT evidence FROM evidence WHERE alert_id = ?", alert.alert_id)
    return replace(alert, evidence=next(iter(stored), None))


def read_devices(database: SiteDatabase) -> list[Device]:
    """Without their bytes, which only the connections tell."""
    gaps, now_us = read_gaps(database), pulse_of(database).clock_us
    relearning, devices = database.values("SELECT device FROM relearning"), []
    for row in database.rows("SELECT * FROM devices ORDER BY first_us, device"):
        devices.append(device := Device.of(row))
        if device.device in relearning:
            device.learns_until_us = None
        judged_us = _judged_us(device, row["last_sent_us"], gaps)
        device.state = _state(device, judged_us, now_us)
        if device.state == "judged":
            device.judged_s, device.judged_from_us = judged_us / SECOND_US, device.learns_until_us
    return devices


def _judged_us(device: Device, last_sent_us: int | None, gaps: list[Gap]) -> int:
    if device.learns_until_us is None or last_sent_us is None:
        return 0
    from_us = max(device.learns_until_us, device.first_us)
    missing_us = sum(max(0, min(last_sent_us, gap.end_us) - max(from_us, gap.start_us)) for gap in gaps)
    return max(0, last_sent_us - from_us - missing_us)


def _state(device: Device, judged_us: int, now_us: int) -> DeviceState:
    if device.is_allowed:
        return "allowed"
    if not device.makes_calls:
        return "passive"
    if device.learns_until_us is None or device.learns_until_us > now_us:
        return "learning"
    return "judged" if judged_us else "silent"


def read_gaps(database: SiteDatabase) -> list[Gap]:
    return list(map(Gap.of, database.rows("SELECT * FROM gaps ORDER BY start_us")))


def read_leads(database: SiteDatabase) -> list[Lead]:
    query = "SELECT leads.*, device_name FROM leads LEFT JOIN devices USING (device) ORDER BY rank"
    leads, mutes, now_us = list(map(Lead.of, database.rows(query))), read_mutes(database), pulse_of(database).clock_us
    for lead in leads:
        lead.is_suspect = lead.is_suspect and not covering(mutes, lead.device, lead.behaviour, now_us)
        if not lead.is_suspect:
            lead.case_id = None
    _add_mute_commands(database, [lead for lead in leads if lead.is_suspect])
    return leads


def read_suspects(database: SiteDatabase) -> list[Lead]:
    """Those that no alert of the same days is about."""
    leads = [lead for lead in read_leads(database) if lead.is_suspect]
    return (
        untold_suspects(leads, read_alerts(database, "end_us > ?", min(lead.began_us for lead in leads)))
        if leads
        else []
    )


def read_notices(database: SiteDatabase) -> list[Notice]:
    query = """SELECT notices.*, device_ip, device_name FROM notices LEFT JOIN devices USING (device)
        ORDER BY start_us, notice_id"""
    return list(map(Notice.of, database.rows(query)))


def relearnt_texts(database: SiteDatabase, requests: list[Document]) -> list[str]:
    query = f"SELECT * FROM devices WHERE device IN {sql_list(each['device'] for each in requests)}"
    return [f"{who(row)} learns afresh from here on." for row in database.rows(query)]


def who(row: Document) -> str:
    """The device of a row of `devices`."""
    return device_label(row["device_name"], row["device_ip"] or row["device"] or "an unknown device")
