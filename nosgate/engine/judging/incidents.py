"""Group hits into incidents, each of which is one alert. `_continued`, `_moved` and `_in_a_swarm` say which hits belong together."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from nosgate.basics.arrays import Array, json_bytes
from nosgate.basics.clock import SECOND_US
from nosgate.engine.judging.curve import Curve
from nosgate.engine.judging.incident import Incident, sign_began_us
from nosgate.engine.judging.rulebook import Entry
from nosgate.engine.judging.samples import SAMPLE_ROWS, TRIES, Samples
from nosgate.engine.judging.sentences import Wording, explain
from nosgate.engine.judging.targets import Targets, hosts_and_ports, likely_cause, swept_ports
from nosgate.model.alerts import Alert
from nosgate.model.kinds import RULE_KINDS
from nosgate.model.mutes import Behaviour, Mutes
from nosgate.rules.language.rule import MINUTE_S, RETURNS_WITHIN_S, Sign
from nosgate.udfs.expiring import LONG_AGO_S

_LOOK_EVERY_S = 10  # at the targets of a signal that hits every second
_STEADY_S = 2  # hits that are no further apart than this are one outburst
# Shares of the amount in a hit's latest rows. If so much goes to an incident's targets, the hit joins that incident.
# The smaller share is enough for a limit on the lowest steps or hours.
_MOST, _ENOUGH_TO_RAISE_A_FLOOR = 0.5, 0.1
_MOST_INCIDENTS = 32  # of one device; beyond that, a hit joins the latest of its kind
_SWARM = 3  # so many channels at once are a peer-to-peer bot's, which has dozens


class Taken(NamedTuple):
    incident: Incident
    gate_s: int
    alert: Alert | None = None  # if the incident is new


class Incidents:
    STATE = ("saved", "next_id")

    def __init__(self, mutes: Mutes) -> None:
        self._mutes = mutes
        self._of_device: dict[int, list[Incident]] = {}  # the latest to be opened comes first
        self.next_id = 0

    @property
    def saved(self) -> Array:
        plain = {device_id: list(map(dataclasses.asdict, own)) for device_id, own in self._of_device.items()}
        return json_bytes(plain)

    @saved.setter
    def saved(self, text: Array) -> None:
        self._of_device = {
            int(device_id): [
                Incident(**each | {"wording": Wording(**each["wording"]), "curve": Curve(**each["curve"])})
                for each in own
            ]
            for device_id, own in json.loads(text.tobytes()).items()
        }

    def forget(self, device_ids: Array) -> None:
        for device_id in device_ids.tolist():
            self._of_device.pop(device_id, None)

    def take(self, entry: Entry, hit: Any, samples: Samples) -> Iterator[Taken]:
        """The incidents that the hit belongs to. Only the signs of one minute can belong to several."""
        yield from self._taken(entry, hit, samples)
        if not isinstance(entry.limit, Sign):  # what one incident has counted is no other's
            for incident in (each for each in self._of_device[int(hit["device_id"])] if each.rule == entry.rule.name):
                incident.counted_up_to = int(hit["total"])

    def _taken(self, entry: Entry, hit: Any, samples: Samples) -> Iterator[Taken]:
        device_id, now_s = int(hit["device_id"]), int(hit["time_s"])
        recent = self._of_device[device_id] = [
            each for each in self._of_device.get(device_id, ()) if now_s <= each.hit_s + RETURNS_WITHIN_S
        ]
        self._follow_mutes(device_id, recent, now_s)
        if incident := _in_steady_outburst(recent, entry.signal, now_s):
            last_us = samples.last_us(device_id, entry.signal, now_s * SECOND_US)
            yield Taken(incident, incident.note_hit(entry, hit, last_us))
            return
        for rows in _rows_behind(entry, hit, samples):
            targets, alert = Targets.of(rows), None
            earlier = [
                each for each in recent if not (each.is_muted and self._is_beyond_its_mute(each, entry, hit, rows))
            ]
            earlier = [] if entry.rule.same_targets == "none" else earlier
            incident = _continued([each for each in earlier if not _escalates(each, entry, hit)], entry, targets, now_s)
            incident = incident or _moved(earlier, entry, targets, rows) or _in_a_swarm(earlier, entry, rows, now_s)
            if incident is None:
                alert, wording = explain(entry, hit, rows)
                recent.insert(0, incident := self._opened(entry, hit, rows, wording))
                incident.parties = alert.parties
                self._follow_mutes(device_id, recent, now_s)
            incident.looks_s[entry.signal] = now_s
            gate_s = incident.note_hit(entry, hit, max(rows["last_us"]), targets.without_bystanders())
            if isinstance(entry.limit, Sign):
                incident.note_sign(entry, rows)
            if incident.names_targets_of(entry) and _add_targets(incident, entry, hit, rows, samples):
                if alert:
                    incident.reason = incident.wording.at_first(int(hit["figure"]))
                else:
                    incident.sum_up()
            if alert:
                alert = dataclasses.replace(alert, **incident.so_far()._asdict(), first_reason=incident.reason)
                if entry.step_s >= MINUTE_S:  # its span may be much longer than the behaviour
                    incident.sum_up()
            yield Taken(incident, gate_s, alert)

    def _follow_mutes(self, device_id: int, recent: list[Incident], now_s: int) -> None:
        """An incident whose mute has ended is closed, so that what follows raises an alert of its own."""
        for incident in list(recent):
            was_muted = incident.is_muted
            incident.is_muted = bool(self._mutes.covering(device_id, incident.behaviour, now_s * SECOND_US))
            if was_muted and not incident.is_muted:
                recent.remove(incident)

    def _is_beyond_its_mute(self, muted: Incident, entry: Entry, hit: Any, rows: pl.DataFrame) -> bool:
        """Whether the hit is something other than the muted behaviour, and so must not join that incident.

        Hits of other rules on the same traffic do join it, and stay muted.
        """
        device_id, now_us = int(hit["device_id"]), int(hit["time_s"]) * SECOND_US
        behaviour, targets = Behaviour.of(explain(entry, hit, rows)[0]), Targets.of(rows)
        if self._mutes.covering(device_id, behaviour, now_us):
            return False
        if not any(mute.has_peer(behaviour) for mute in self._mutes.covering(device_id, muted.behaviour, now_us)):
            return True
        if muted.kind == "scan":
            return targets.are_one_service
        return _is_graver_and_later(muted, entry, hit) or (targets.are_scattered and not muted.is_scattered)

    def _opened(self, entry: Entry, hit: Any, rows: pl.DataFrame, wording: Wording) -> Incident:
        self.next_id += 1
        now_s, last_us = int(hit["time_s"]), max(rows["last_us"])
        if isinstance(entry.limit, Sign):
            began_us, total, reason = sign_began_us(rows), 0, ""
        else:
            began_us, total = int(hit["began_us"]), int(hit["since_began"])
            reason = wording.at_first(int(hit["figure"]))
            if len(rows) < SAMPLE_ROWS:  # then these are all the rows of the cause
                began_us = max(began_us, rows["start_us"][0])
        return Incident(
            incident_id=self.next_id,
            kind=entry.rule.kind,
            rule=entry.rule.name,
            is_scattered=entry.rule.same_targets in ("networks", "any"),
            wording=wording,
            curve=Curve.opened_by(entry, hit, wording),
            reason=reason,
            began_us=min(began_us, last_us),
            last_us=last_us,
            hit_s=now_s,
            runs_until_s=now_s,
            counted_up_to=int(hit["total"]),
            total=total,
            first_total=total,
            first_length_us=last_us - began_us,
        )


def _span_us(entry: Entry, hit: Any) -> tuple[int, int]:
    end_us = int(hit["time_s"]) * SECOND_US
    return end_us - entry.steps * entry.step_s * SECOND_US, end_us


def _add_targets(incident: Incident, entry: Entry, hit: Any, rows: pl.DataFrame, samples: Samples) -> bool:
    """Add the hit's hosts and ports to the incident's wording. Returns whether any is new."""
    rows, (start_us, end_us) = rows.filter(rows["last_us"] >= incident.began_us), _span_us(entry, hit)
    hosts, ports = hosts_and_ports(rows)
    if incident.kind == "scan":
        tries = samples.behind(int(hit["device_id"]), TRIES, max(start_us, incident.began_us), end_us)
        ports = swept_ports(rows, tries) + ports
    return incident.wording.add_targets(hosts, ports)


def _rows_behind(entry: Entry, hit: Any, samples: Samples) -> list[pl.DataFrame]:
    """The latest rows of the hit's cause, or for signs those of each peer."""
    device_id, (start_us, end_us) = int(hit["device_id"]), _span_us(entry, hit)
    if not isinstance(entry.limit, Sign):
        return [
            likely_cause(samples.behind(device_id, entry.signal, start_us, end_us), start_us, end_us, entry.is_floor)
        ]
    also = {} if entry.rule.began_us is None else {"began_us": f"{entry.rule.name}, began"}
    rows = samples.behind(device_id, entry.signal, start_us, end_us, **also)
    peers = Targets.of(rows).peers
    if entry.rule.same_targets == "any" or len(set(peers)) == 1:
        return [rows]
    return [rows.filter(pl.Series(peers) == peer) for peer in dict.fromkeys(peers)]


def _in_steady_outburst(recent: list[Incident], signal: str, now_s: int) -> Incident | None:
    """The incident that this signal has hit just now, unless it is time to look at its targets again."""
    for incident in (each for each in recent if signal in each.hits_s):
        if now_s - incident.hits_s[signal] <= _STEADY_S and now_s - incident.looks_s[signal] < _LOOK_EVERY_S:
            return incident
    return None


def _escalates(incident: Incident, entry: Entry, hit: Any) -> bool:
    """Something graver that begins later, such as a flood of a channel's own peer, deserves an alert of its own."""
    is_quick = not isinstance(entry.limit, Sign) and not entry.is_floor and entry.step_s <= MINUTE_S
    return is_quick and _is_graver_and_later(incident, entry, hit)


def _is_graver_and_later(incident: Incident, entry: Entry, hit: Any) -> bool:
    is_graver = (
        RULE_KINDS.index(entry.rule.kind) < RULE_KINDS.index(incident.kind) and entry.signal not in incident.hits_s
    )
    return bool(is_graver and hit["began_us"] > incident.began_us + MINUTE_S * SECOND_US)


def _continued(recent: list[Incident], entry: Entry, targets: Targets, now_s: int) -> Incident | None:
    """Of the incidents of the last three hours, the one that the hit goes on with."""
    rule = entry.rule
    running = [each for each in recent if now_s - entry.step_s < each.runs_until_s]
    of_its_kind = [each for each in recent if each.kind == rule.kind]
    # The same targets. If the kinds differ, two rules have seen the same traffic.
    compared = targets.networks if rule.same_targets == "networks" else targets.peers
    for incident in (*of_its_kind, *running):
        if targets.share_among(compared, incident.targets) >= _MOST:
            return incident
    if of_its_kind and (rule.same_targets == "any" or len(recent) >= _MOST_INCIDENTS):
        return of_its_kind[0]
    is_scattered = targets.are_scattered or rule.same_targets != "peers"
    for incident in running:
        # By the end of a long step, the latest rows are no longer those of the burst in it.
        if incident.kind == rule.kind and entry.step_s > MINUTE_S and incident.was_gated_sooner(entry, now_s):
            return incident
        # Any steady extra traffic raises a device's lowest steps, even if most rows are its usual ones. So for a limit
        # on those steps, it is enough that a small share goes to the incident's targets.
        if entry.is_floor and targets.share_among(compared, incident.targets) >= _ENOUGH_TO_RAISE_A_FLOOR:
            return incident
        # Targets that are new all the time, as a scan's are, belong together if they come without a break, or share a service.
        is_unbroken = now_s - incident.hits_s.get(entry.signal, LONG_AGO_S) <= max(2 * entry.lasts_s, MINUTE_S)
        if is_unbroken and (is_scattered or entry.is_floor):
            return incident
        # A fast scan's packets are a flood too, also just after it has turned to another port.
        if (
            (incident.kind, rule.kind) == ("scan", "flood")
            and now_s - incident.hit_s <= _STEADY_S
            and targets.are_probes
        ):
            return incident
        if (
            incident.is_scattered
            and (is_scattered or incident.kind == rule.kind == "beacon")
            and _has_service_of(incident, targets)
        ):
            return incident
    return None


def _moved(recent: list[Incident], entry: Entry, targets: Targets, rows: pl.DataFrame) -> Incident | None:
    """The incident whose nameless peer fell silent before this one took over, on the same service."""
    if isinstance(entry.limit, Sign) and rows["peer_name"].null_count() == len(rows):
        for incident in (each for each in recent if each.kind == entry.rule.kind):
            if incident.last_us <= sign_began_us(rows) and _has_service_of(incident, targets):
                return incident
    return None


def _in_a_swarm(recent: list[Incident], entry: Entry, rows: pl.DataFrame, now_s: int) -> Incident | None:
    """If this is one more channel to a nameless peer: the incident that has gathered such, or the latest of several."""
    if not isinstance(entry.limit, Sign) or rows["peer_name"].null_count() < len(rows):
        return None
    channels = [each for each in recent if each.rule == entry.rule.name and not each.is_muted]
    if swarms := [each for each in channels if len(each.calls) >= _SWARM and each.wording.has_more_ports]:
        return swarms[0]
    running = [each for each in channels if now_s < each.runs_until_s]
    return running[0] if len(running) >= _SWARM else None


def _has_service_of(incident: Incident, targets: Targets) -> bool:
    return targets.share_among(targets.services, incident.targets) >= _MOST
