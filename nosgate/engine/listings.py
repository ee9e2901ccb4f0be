"""Hold calls and look-ups against the lists of `indicators.files`, and keep one alert for each device and list.

Giving the same rows again changes nothing. So previews, late records and a site's stored days all take this one way.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import polars as pl

from nosgate.basics.addresses import IPV4_MAPPED, address_text, service_text
from nosgate.basics.arrays import Array, json_bytes
from nosgate.basics.clock import MINUTE_US
from nosgate.basics.names import shown_name
from nosgate.engine.decisions import Decisions
from nosgate.model.alerts import Alert
from nosgate.model.kinds import LISTED
from nosgate.model.mutes import Behaviour, Mutes, covering
from nosgate.read.indicators import Indicators, address_numbers
from nosgate.read.list_files import ListFile, ListFiles

if TYPE_CHECKING:
    from nosgate.engine.alert_book import AlertBook

_GOES_ON_US = 10 * MINUTE_US  # after its last match
_MOST_KEPT_PEERS, _MOST_NAMED_PEERS = 20, 3  # of one alert
_MOST_LISTINGS = 2000  # that a stream remembers, since forged addresses could make any number
_ADVICE = (
    "Find out what the list is for, and why it has this entry. If it lists malware, take the device off the network "
    "and clean it. If it lists advertisers, or the entry is out of date, this is harmless."
)


class Match(NamedTuple):
    """What a device had to do with one listed name or address. Sorted, calls come first, and then the earliest."""

    is_look_up: bool
    first_us: int
    last_us: int
    listed: str
    device_ip: str
    peer_ip: str
    peer_name: str | None
    proto: int
    port: int
    is_outbound: bool

    @property
    def parties(self) -> list[str]:
        others = [] if self.is_look_up else [self.peer_ip, self.peer_name]
        return list(dict.fromkeys(filter(None, [self.listed, *others])))

    @property
    def deed(self) -> str:
        if self.is_look_up:
            return f"looked up {shown_name(self.listed)}"
        verb = "called" if self.is_outbound else "took a call from"
        return f"{verb} {shown_name(self.listed)} on {service_text(self.proto, self.port)}"


@dataclass
class Listing:
    """An alert, with what it rests on."""

    list_name: str
    alert: Alert
    matches: dict[str, Match]  # by what is listed


class Listings:
    STATE = ("saved",)

    def __init__(self, patterns: Sequence[str], book: "AlertBook", mutes: Mutes) -> None:
        """`book` gives the ids. Nothing is listed until the `files` are refreshed."""
        self.files, self._book, self._mutes = ListFiles(patterns), book, mutes
        self._listings: dict[tuple[str | None, str, bool], Listing] = {}  # by device, list, and whether it is muted

    def __deepcopy__(self, _memo: object) -> Self:
        """What a preview matches is no less true later."""
        return self

    @property
    def saved(self) -> Array:
        return json_bytes(list(map(asdict, self._listings.values())))

    @saved.setter
    def saved(self, text: Array) -> None:
        for each in json.loads(text.tobytes()):
            matches = {listed: Match(*match) for listed, match in each["matches"].items()}
            self._keep(Listing(each["list_name"], Alert.of(each["alert"]), matches))

    def check(
        self, progress: pl.DataFrame, decisions: Decisions, lists: Sequence[ListFile], now_us: int | None = None
    ) -> None:
        """Rows with `device` and `is_spared`, by the traffic's clock. `now_us` is given for rows that were stored."""
        rows = _contacts(progress)
        for each in lists:
            for device, matches in _matches(rows, each.indicators).items():
                by_muting = dict[bool, list[Match]]()
                for match in matches:
                    behaviour = Behaviour(match.device_ip, LISTED, [*match.parties, _party_of(each.name)])
                    is_muted = bool(covering(self._mutes.listed, device, behaviour, match.last_us))
                    by_muting.setdefault(is_muted, []).append(match)
                for is_muted, own in by_muting.items():
                    self._enter((device, each.name, is_muted), own, now_us, decisions)

    def apply_mutes(self, now_us: int, decisions: Decisions) -> None:
        """Mark the alerts that a mute covers. A match that none covers then raises a new one."""
        for key, listing in list(self._listings.items()) if self._mutes.listed else ():
            alert = listing.alert
            if not alert.is_muted and covering(self._mutes.listed, alert.device, Behaviour.of(alert), now_us):
                del self._listings[key]
                listing.alert = decisions.changed[alert.alert_id] = replace(alert, is_muted=True)
                self._keep(listing)

    def let_go(self, before_us: int) -> None:
        """Forget the alerts whose last match was before then."""
        by_end = sorted(self._listings.items(), key=lambda each: each[1].alert.end_us)[-_MOST_LISTINGS:]
        self._listings = {key: listing for key, listing in by_end if listing.alert.end_us >= before_us}

    def _keep(self, listing: Listing) -> None:
        self._listings[listing.alert.device, listing.list_name, listing.alert.is_muted] = listing

    def _enter(
        self, key: tuple[str, str, bool], matches: list[Match], now_us: int | None, decisions: Decisions
    ) -> None:
        (device, list_name, is_muted), known = key, self._listings.get(key)
        kept = dict[str, Match]()
        for match in sorted(
            [*(known.matches.values() if known else ()), *matches], key=lambda each: (*each[:2], each.listed)
        ):
            if len(kept) < _MOST_KEPT_PEERS:
                kept.setdefault(match.listed, match)
        began_us, last_us = min(each.first_us for each in matches), max(each.last_us for each in matches)
        if known:
            began_us, last_us = min(began_us, known.alert.began_us), max(last_us, known.alert.last_us)
        first, start_us = next(iter(kept.values())), known.alert.start_us if known else max(began_us, now_us or 0)
        reason = _reason(list(kept.values()), list_name)
        alert = Alert(
            alert_id=known.alert.alert_id if known else self._book.new_id(),
            start_us=start_us,
            end_us=max(start_us, last_us) + _GOES_ON_US,
            began_us=began_us,
            last_us=last_us,
            device=device,
            device_ip=first.device_ip,
            level="none",
            detector="lists",
            kind=LISTED,
            reason=reason,
            first_reason=known.alert.first_reason if known else reason,
            advice=_ADVICE,
            peer_ip=first.peer_ip,
            peer_name=first.peer_name,
            proto=first.proto,
            port=first.port,
            has_baseline=False,
            is_muted=is_muted,
            parties=[*(first.parties if len(kept) == 1 else ()), _party_of(list_name)],
        )
        alert.case_id = known.alert.case_id if known else None
        alert.case_id = self._book.case_of(alert)
        self._keep(Listing(list_name, alert, kept))
        if not known:
            decisions.alerts.append(alert)
        if not known or alert != known.alert:
            decisions.changed[alert.alert_id] = alert


def _party_of(list_name: str) -> str:
    """The peer by which a mute names a whole list."""
    return f"{re.sub(r'[^a-z0-9]+', '-', list_name.lower())[-60:].strip('-') or 'unnamed'}.list"


def _reason(matches: list[Match], list_name: str) -> str:
    first, *others = matches
    reason = f"{first.device_ip} {first.deed}, which is on the list {list_name}"
    if not others:
        return reason
    named = ", ".join(shown_name(each.listed) for each in others[:_MOST_NAMED_PEERS])
    more = " and more" * (len(others) > _MOST_NAMED_PEERS)
    return f"{reason}. Its other contacts on that list: {named}{more}"


def _contacts(progress: pl.DataFrame) -> pl.DataFrame:
    """The rows that a device answers for. A baseline lies before time 0, and anyone may knock from outside."""
    rows = progress.filter(
        pl.col("device").is_not_null(),
        ~(pl.col("is_spared") | pl.col("is_forwarded").fill_null(False)),
        pl.col("start_us") >= 0,
        pl.col("is_outbound") | pl.col("is_answered"),
    )
    return rows.with_columns(
        pl.col("dns_query", "peer_name").cast(pl.String).str.to_lowercase().str.strip_chars_end("."),
        number=address_numbers(rows["peer_hi"], rows["peer_lo"]),
    )


def _matches(rows: pl.DataFrame, indicators: Indicators) -> dict[str, list[Match]]:
    """By device."""
    names = indicators.names_among(pl.concat([rows["dns_query"], rows["peer_name"]]).drop_nulls().unique()).implode()
    # Lists for firewalls hold all private and multicast space. A logged query has no peer's address.
    in_network = indicators.networks.hold(rows["number"]) & ~rows["is_on_lan"]
    is_host = ~(rows["is_to_group"] | ((rows["peer_hi"] == 0) & rows["peer_lo"].is_in([0, IPV4_MAPPED])))
    by_address = (indicators.addresses.hold(rows["number"]) | in_network) & is_host
    by_name = rows["peer_name"].is_in(names).fill_null(False)
    calls = rows.with_columns(is_look_up=False, by_name=by_name).filter(by_address | by_name)
    look_ups = rows.filter(pl.col("dns_query").is_in(names))
    if calls.is_empty() and look_ups.is_empty():
        return {}
    both = pl.concat([calls, look_ups.with_columns(is_look_up=True, by_name=True, peer_name="dns_query")])
    ends = [f"{end}_{half}" for end in ("device", "peer") for half in ("hi", "lo")]
    contacts = (
        both.sort("start_us", maintain_order=True)
        .group_by(
            "device",
            "is_look_up",
            "by_name",
            key=pl.when("by_name").then("peer_name").otherwise(pl.col("number").cast(pl.String)),
            maintain_order=True,
        )
        .agg(pl.col("start_us", "peer_name", "proto", "port", "is_outbound", *ends).first(), pl.max("last_us"))
    )
    found = dict[str, list[Match]]()
    for row in contacts.iter_rows(named=True):
        device_ip, peer_ip = (address_text(row[f"{end}_hi"], row[f"{end}_lo"]) for end in ("device", "peer"))
        listed = row["peer_name"] if row["by_name"] else peer_ip
        times_us, service = (row["start_us"], row["last_us"]), (row["proto"], row["port"], row["is_outbound"])
        match = Match(row["is_look_up"], *times_us, listed, device_ip, peer_ip, row["peer_name"], *service)
        found.setdefault(row["device"], []).append(match)
    return found
