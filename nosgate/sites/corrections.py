"""What an owner tells a site: mutes, names, profiles and devices to relearn. A running `watch` looks every second."""

import contextlib
import difflib
import ipaddress
from typing import NamedTuple

from nosgate.basics.clock import DAY_US, SECOND_US, machine_us
from nosgate.basics.errors import InputError, unknown
from nosgate.model.devices import Device
from nosgate.model.kinds import SIGNATURES
from nosgate.model.mutes import Mute
from nosgate.model.profiles import PROFILES
from nosgate.settings.values import duration_s, parse_mac
from nosgate.sites import records
from nosgate.sites.leases import holder_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase, sql_list

AUTO = "auto"  # in place of a profile, this takes the owner's back
_MOST_NAME_LETTERS = 60
_LONGEST_MUTE_US = 36_500 * DAY_US


def find_device(database: SiteDatabase, text: str) -> Document:
    """By its address, MAC or name. An address that none has now stands for the device that last alerted with it."""
    devices = {row["device"]: row for row in database.rows("SELECT * FROM devices")}
    address = _address_or_mac(text)
    earlier = database.values("SELECT device FROM alerts WHERE device_ip = ? ORDER BY alert_id DESC LIMIT 1", address)
    for device in (holder_of(database, address), address, *earlier):
        if address and device in devices:
            return devices[device]
    # The owner's names come first, since a device can call itself anything.
    for column in ("given_name", "device_name"):
        named = [row for row in devices.values() if (row[column] or "").casefold() == text.casefold() != ""]
        if len(named) == 1:
            return named[0]
        if named:
            addresses = ", ".join(row["device_ip"] or row["device"] for row in named)
            raise InputError(f"Several devices are called {text!r}. Give one of their addresses: {addresses}.")
    known = [each for row in devices.values() for each in (row["device_ip"], row["device_name"]) if each]
    nearest = "".join(f" The nearest is {each!r}." for each in difflib.get_close_matches(text, known, n=1))
    raise UnknownDevice(
        f"The site has no device {text!r}.{nearest} Give an IP address, a MAC or a name from "
        f"`{database.site.command('status', '--all')}`."
    )


class UnknownDevice(InputError):
    pass


class AddedMute(NamedTuple):
    mute: Mute
    is_device_known: bool
    muted_alerts: list[int]  # the ids of the running ones that it has marked


def add_mute(
    database: SiteDatabase, device: str, kind: str | None, peer: str | None, duration: str | None
) -> AddedMute:
    """Asking twice adds one."""
    if kind is not None and kind not in SIGNATURES:
        raise unknown("kind of alert", kind, SIGNATURES)
    with database.transaction():
        try:
            name, is_known = find_device(database, device)["device"], True
        except UnknownDevice:
            if not (name := _address_or_mac(device)):
                raise
            is_known = False  # a mute may be set before its device is plugged in
        pulse = records.pulse_of(database)
        now_us = pulse.newest_us or machine_us()
        row = {"device": name, "kind": kind, "peer": _peer(peer), "until_us": _until_us(duration, now_us)}
        same = database.values(
            f"SELECT mute_id FROM mutes WHERE NOT is_removed AND {' AND '.join(f'{key} IS ?' for key in row)}",
            *row.values(),
        )
        mute = _find_mute(database, same[0] if same else database.put("mutes", row))
        running = records.read_alerts(database, "end_us > ? AND NOT is_muted", pulse.clock_us)
        marked = [alert.alert_id for alert in running if records.is_covered(alert, [mute], now_us)]
        database.run(f"UPDATE alerts SET marked_by_mute_id = ? WHERE alert_id IN {sql_list(marked)}", mute.mute_id)
        return AddedMute(mute, is_known, marked)


def remove_mute(database: SiteDatabase, mute_id: int) -> Mute:
    with database.transaction():
        mute = _find_mute(database, mute_id)
        until_us = min(filter(None, [mute.until_us, records.pulse_of(database).clock_us]), default=0)
        database.run("UPDATE mutes SET is_removed = 1, until_us = ? WHERE mute_id = ?", until_us, mute_id)
        database.run("UPDATE alerts SET marked_by_mute_id = NULL WHERE marked_by_mute_id = ?", mute_id)
    return mute


def name_device(database: SiteDatabase, device: str, name: str) -> Document:
    """An empty name brings back the device's own."""
    if not name.isprintable() or len(name) > _MOST_NAME_LETTERS or _address_or_mac(name):
        raise InputError(f"A device's name is printable text of up to {_MOST_NAME_LETTERS} letters, and no address.")
    with database.transaction():
        key = find_device(database, device)["device"]
        database.run("UPDATE devices SET given_name = ? WHERE device = ?", name.strip() or None, key)
        return database.rows("SELECT device, device_ip, device_name FROM devices WHERE device = ?", key)[0]


def ask_to_relearn(database: SiteDatabase, device: str) -> Document:
    with database.transaction():
        found = find_device(database, device)
        database.put("relearning", {"device": found["device"]})
        clock_us = records.pulse_of(database).clock_us
        database.run("UPDATE devices SET relearnt_us = ? WHERE device = ?", clock_us, found["device"])
    kinds = database.values("SELECT DISTINCT kind FROM alerts WHERE device = ? ORDER BY kind", found["device"])
    return {key: found[key] for key in ("device", "device_ip", "device_name")} | {"reported_for": kinds}


def relearning_text(site: Site, device: Document) -> str:
    """Of what `ask_to_relearn` returned."""
    when = "now" if site.is_watched else "with the site's next traffic"
    said = f"{records.who(device)} begins to learn afresh {when}. What it does while it learns will count as normal."
    if kinds := ", ".join(device["reported_for"]):
        said += (
            f" It has had alerts of these kinds: {kinds}. While it learns, up to twice as much of that raises no alert. "
            "If any of that was an attack, clean the device first."
        )
    return said


def give_profile(database: SiteDatabase, device: str, profile: str) -> Device:
    if (chosen := profile.strip().lower()) not in (*PROFILES, AUTO):
        raise InputError(
            f"Unknown profile {profile!r}. Choose from: {', '.join(PROFILES)}, {AUTO}. "
            f"`{database.site.command('profile')}` says what they mean."
        )
    with database.transaction():
        key = find_device(database, device)["device"]
        database.run("UPDATE devices SET given_profile = ? WHERE device = ?", None if chosen == AUTO else chosen, key)
        return Device.of(database.rows("SELECT * FROM devices WHERE device = ?", key)[0])


def given_profiles(database: SiteDatabase) -> dict[str, str]:
    """By device."""
    return dict(database.run("SELECT device, given_profile FROM devices WHERE given_profile IS NOT NULL").fetchall())


def profile_text(site: Site, device: Device, profile: str) -> str:
    """Of what `give_profile` was given and has returned."""
    when = "From now on" if site.is_watched else "From the site's next traffic on"
    if profile.strip().lower() != AUTO:
        said = f"{when}, {device.label} has the profile {device.profile}."
    elif device.is_profile_given:
        said = f"{device.label} has the profile {device.profile}, because the setting alerts.profiles says so."
    else:
        so_far = f" So far, that is {device.profile}." if device.profile else ""
        said = f"{when}, the traffic of {device.label} decides its profile.{so_far}"
    return f"{said} {device.not_judged}".strip()


def lift_gate(database: SiteDatabase, alert_id: int) -> None:
    """The alert goes on, and slows its device no longer."""
    if not database.run("UPDATE alerts SET is_lifted = 1 WHERE alert_id = ? AND gate = 'enforced'", alert_id).rowcount:
        raise InputError(f"Alert {alert_id} is not slowing anything down.")


def _find_mute(database: SiteDatabase, mute_id: int) -> Mute:
    for mute in records.read_mutes(database):
        if mute.mute_id == mute_id:
            return mute
    raise InputError(f"The site has no mute {mute_id}. `{database.site.command('mute')}` lists them.")


def _address_or_mac(text: str) -> str | None:
    """As the tables write it."""
    mac = parse_mac(text.strip())
    return _address(text) if mac is None else mac.to_bytes(6).hex(":")


def _address(text: str) -> str | None:
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address(text.strip().strip("[]").partition("%")[0])
        return str(getattr(address, "ipv4_mapped", None) or address)
    return None


def _peer(text: str | None) -> str | None:
    if text is None or (address := _address(text)):
        return text and address
    domain = text.strip().lower().removeprefix("*").strip(".")
    with contextlib.suppress(UnicodeError):
        domain = domain.encode("idna").decode()
    if not records.PLAIN_PEER.fullmatch(domain) or ":" in domain or domain.rpartition(".")[2].isdecimal():
        raise InputError(
            f"--peer takes one IP address or a domain, such as 203.0.113.7 or example.com, and {text!r} is neither."
        )
    return domain


def _until_us(duration: str | None, now_us: int) -> int | None:
    if duration is None:
        return None
    with contextlib.suppress(ValueError):
        if (length_us := int(duration_s(duration) * SECOND_US)) <= _LONGEST_MUTE_US:
            return now_us + length_us
    raise InputError(
        f"--for takes a duration, such as 30m, 12h or 7d, and not {duration!r}. Leave it out for a mute without an end."
    )
