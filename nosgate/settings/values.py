"""The kinds of value that settings take beyond plain numbers."""

import contextlib
import ipaddress
import math
import os
import re
import zoneinfo
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer

from nosgate.model.profiles import PROFILES

_DURATION = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(s|m|min|h|d)")
_MAC = re.compile(
    r"[\da-f]{1,2}([:-])(?:[\da-f]{1,2}\1){4}[\da-f]{1,2}|[\da-f]{4}([.-])[\da-f]{4}\2[\da-f]{4}|[\da-f]{6}-?[\da-f]{6}",
    re.ASCII | re.IGNORECASE,
)
_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def duration_s(text: str) -> float:
    match = _DURATION.fullmatch(text.strip().lower())
    if not match or not 0 < float(match[1]) < 1e7:
        raise ValueError("give a fraction between 0 and 1, such as 0.6, or a duration, such as 90s, 30m, 6h or 2d")
    return float(match[1]) * _UNIT_S[match[2]]


def fraction_or_duration(value: Any) -> float | str:
    try:
        if 0 < float(value) < 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    duration_s(str(value))
    return str(value).strip().lower()


def _split(value: Any) -> Any:
    if isinstance(value, str):
        value = [part.strip() for part in value.split(",") if part.strip()]
    return tuple(dict.fromkeys(map(str, value))) if isinstance(value, list | tuple) else value


def _split_urls(value: Any) -> tuple[str, ...]:
    """A URL may hold commas of its own. This never fails, since the message would show the secret."""
    given = value if isinstance(value, list | tuple) else re.split(r"[\s,]+(?=[a-zA-Z][a-zA-Z\d+.-]*://)", str(value))
    return tuple(dict.fromkeys(filter(None, (str(url).strip(" \t\r\n,") for url in given))))


def _duration(value: Any) -> str:
    try:
        duration_s(str(value))
    except ValueError:
        raise ValueError("give a duration, such as 12h or 30d") from None
    return str(value).strip().lower()


def _networks(entries: tuple[str, ...], advice: str = "") -> tuple[str, ...]:
    for entry in entries:
        try:
            network = ipaddress.ip_network(entry, strict=False)
        except ValueError:
            raise ValueError(
                f"{entry!r} is no address or CIDR network, such as 192.168.1.0/24 or fd00::/8{advice}"
            ) from None
        if int(ipaddress.ip_address(entry.partition("/")[0])) != int(network.network_address):
            raise ValueError(f"{entry!r} has host bits set: write {network}, or drop the prefix length for one host")
    return entries


def parse_mac(entry: str) -> int | None:
    """With colons or hyphens, in Cisco's groups of four, or as bare digits."""
    if not _MAC.fullmatch(entry):
        return None
    return int("".join(group.zfill(2) for group in re.split("[:.-]", entry)), 16)


def macs_and_networks(entries: tuple[str, ...]) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The two kinds of entry in `network.allow`."""
    parsed = {entry: parse_mac(entry) for entry in entries}
    macs = tuple(mac for mac in parsed.values() if mac is not None)
    return macs, tuple(entry for entry, mac in parsed.items() if mac is None)


def _macs_or_networks(entries: tuple[str, ...]) -> tuple[str, ...]:
    macs, networks = macs_and_networks(entries)
    for mac in macs:
        if mac == 0 or mac >> 40 & 1:
            raise ValueError(
                f"{mac.to_bytes(6).hex(':')} is no single device's MAC: give one from the table of devices"
            )
    _networks(networks, ", and no MAC, such as 00:11:22:aa:bb:cc")
    return entries


def _column_names(pairs: tuple[str, ...]) -> tuple[str, ...]:
    for pair in pairs:
        if not all(part.strip() for part in pair.partition("=")):
            raise ValueError(f"{pair!r} is not STANDARD=YOURS, such as src_ip=Sender")
    return pairs


def parse_relearn(entry: str) -> tuple[str, int]:
    """An address, and a time in µs."""
    address, _, time = entry.partition("@")
    try:
        moment = (
            datetime.fromtimestamp(float(time), UTC) if re.fullmatch(r"[\d.]+", time) else datetime.fromisoformat(time)
        )
        return str(ipaddress.ip_address(address)), int(
            moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        ) * 1_000_000
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"{entry!r} is not ADDRESS@TIME, such as 192.168.1.23@2026-03-01T09:00Z") from None


def _relearn(entries: tuple[str, ...]) -> tuple[str, ...]:
    for entry in entries:
        parse_relearn(entry)
    return entries


def parse_profile(entry: str) -> tuple[str, str]:
    """An address or a MAC as the tables write it, and a profile."""
    device, _, profile = (part.strip().lower() for part in entry.partition("="))
    if profile in PROFILES:
        with contextlib.suppress(ValueError):
            mac = parse_mac(device)
            return str(ipaddress.ip_address(device)) if mac is None else mac.to_bytes(6).hex(":"), profile
    raise ValueError(
        f"{entry!r} is not ADDRESS=PROFILE or MAC=PROFILE, such as 192.168.1.23=hub. "
        f"The profiles are {', '.join(PROFILES)}"
    )


def _profiles(entries: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map("=".join, dict(map(parse_profile, entries)).items()))


def _whole_paths(paths: tuple[str, ...]) -> tuple[str, ...]:
    """A site remembers them, and its next run may start in another folder."""
    if any("\0" in path for path in paths):
        raise ValueError("give the paths of files or folders")
    return tuple(os.path.abspath(os.path.expanduser(path)) for path in paths)  # noqa: PTH100, PTH111 (keeps links)


def _time_zone(name: str) -> str:
    known = {zone.lower(): zone for zone in zoneinfo.available_timezones() - {"localtime"}}
    if name.lower() in known:
        return known[name.lower()]
    if re.fullmatch(r"[+-](0\d|1[0-4]):[0-5]\d", name):
        return name
    raise ValueError("give an IANA zone, such as Europe/Prague, or an offset, such as +02:00")


FractionOrDuration = Annotated[float | str, BeforeValidator(fraction_or_duration)]
Duration = Annotated[str, BeforeValidator(_duration)]
# JSON has no infinity, so it is stored as the text that `--set` takes.
Limit = Annotated[
    float, Field(gt=0, allow_inf_nan=True), PlainSerializer(lambda value: "inf" if math.isinf(value) else value)
]
Names = Annotated[tuple[str, ...], BeforeValidator(_split)]
Urls = Annotated[tuple[str, ...], BeforeValidator(_split_urls)]
Secret = Annotated[str, BeforeValidator(str)]  # any value passes, since a message about it would show it
Networks = Annotated[Names, AfterValidator(_networks)]
MacsOrNetworks = Annotated[Names, AfterValidator(_macs_or_networks)]
ColumnNames = Annotated[Names, AfterValidator(_column_names)]
Paths = Annotated[Names, AfterValidator(_whole_paths)]
Relearn = Annotated[Names, AfterValidator(_relearn)]
Profiles = Annotated[Names, AfterValidator(_profiles)]
TimeZone = Annotated[str, AfterValidator(_time_zone)]
