"""Hold a site's claims against what really happened."""

import ipaddress
from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from simulation.story import ATTACKS, DAY_S, HOUR_S
from simulation.traffic import LONG_CONNECTIONS, ORDINARY, SECOND_US, WRONG_CLOCKS, address, target_of

# What became of an attack.
ALERTED, MISSED, NOT_GIVEN = "alerted", "missed", "not recorded"
STILL_LEARNING, EXCUSED = "its device was learning", "the site said that it could not judge"

# One connection that is held open is a command channel as much as an upload.
_ALERT_KINDS = {"scan": {"scan"}, "flood": {"flood"}, "upload": {"upload"}, "held-open upload": {"upload", "beacon"}}
_NEEDS_LEARNING = ("upload", "held-open upload")
_LOUD_SHARE = 0.9  # of an attack's records are still loud enough, if a pause or damage takes the rest
# The default burn-in, and a margin for how a site rounds the time that it has observed.
_MOST_LEARNING_S = 24 * HOUR_S + 3 * HOUR_S
_LONGEST_QUIET_S = 15 * 60  # every simulated device calls more often than this
_DOUBT_S = DAY_S  # around a mishap. A file that mixes two clocks does not say which of them is right.
_PACKED_CROWD_S = 6 * HOUR_S  # in a crowd that takes longer, enough guests have left to make room for the next
_KEPT_S = 29 * DAY_S  # of the 30 days of `site.keep`, since connections go a day at a time
_ROUNDING_SHARE = 0.0001  # of a row's bytes, which are spread over its seconds
col = pl.col


class Fault(NamedTuple):
    kind: str
    text: str

    def __str__(self):
        return f"{self.kind}: {self.text}"


class Checks:
    def __init__(self, story, records, given, claims):
        self._story, self._records, self._given, self._claims = story, records, given, claims
        self._whole = records.filter("is_whole")
        self._is_hard_to_judge = _hard_to_judge(story)
        self.faults, self.attacks = [], Counter()
        self._check_account()
        for attack in story.all_of(*ATTACKS):
            self.attacks[self._fate_of(attack)] += 1
        self._check_for_false_alerts()
        self._check_stored_bytes()

    def _fail(self, kind, text):
        self.faults.append(Fault(kind, text))

    def _check_account(self):
        given, judged, unjudged = (self._claims.totals[name] for name in ("given", "judged", "unjudged"))
        least, most, lost = self._given.least, self._given.most, _count(self._claims.losses)
        if given != judged + unjudged:
            self._fail("account", f"{given:,} given are not {judged:,} judged and {unjudged:,} unjudged")
        if not least <= given <= most:
            self._fail("account", f"it counts {given:,} records as given, and was given {least:,} to {most:,}")
        elif judged > len(self._records):
            self._fail("account", f"it counts {judged:,} as judged, of {len(self._records):,} different records")
        elif judged + lost < len(self._whole):
            self._fail("account", f"of {len(self._whole):,} different records, {judged:,} are judged and {lost:,} lost")
        if unexplained := _count(loss for loss in self._claims.losses if loss["reason"] == "unexplained"):
            self._fail("account", f"{unexplained:,} records are unexplained")

    def _fate_of(self, attack):
        own = self._whole.filter(event=attack.number)
        alerts = [each for each in self._claims.alerts if each["kind"] in _ALERT_KINDS[attack.kind]]
        if any(self._is_about(alert, attack) for alert in alerts):
            self._check_for_repeats(attack, own, alerts)
            return ALERTED
        if not len(own) or len(own) < _LOUD_SHARE * own["event_records"][0]:
            return NOT_GIVEN
        if attack.kind in _NEEDS_LEARNING and self._was_learning(attack):
            return STILL_LEARNING
        losses = _during(self._claims.losses, own)
        if 2 * _count(losses) < len(own) and not any(loss["reason"] == "unreadable file" for loss in losses):
            self._fail("missed attack", f"{attack}")
            return MISSED
        if own.filter(self._is_hard_to_judge).is_empty():
            self._fail("needless excuse", f"{attack}; it says {_reasons(losses)}")
        return EXCUSED

    def _is_about(self, alert, attack):
        if alert["device_ip"] != attack.device:
            return False
        own = self._records.filter(event=attack.number)
        is_meanwhile = len(own) and alert["began_us"] <= own["last_us"].max() and alert["end_us"] >= own["ts_us"].min()
        return bool(is_meanwhile or _names_target(alert, attack))

    def _check_for_repeats(self, attack, own, alerts):
        """A long attack, or one across a leap of the clock, may fairly be told in parts."""
        repeats = [alert["alert_id"] for alert in alerts if _names_target(alert, attack)]
        if len(repeats) > 1 and attack.for_s < HOUR_S and own["shift_us"].n_unique() == 1:
            self._fail("repeated alert", f"{attack}; the alerts are {repeats}")

    def _was_learning(self, attack):
        """The site must say so, and it must be true. What a device uploaded while it learnt has become its habit."""
        until_us = self._claims.learns_until_us.get(attack.device, 0)
        for upload in self._story.all_of(*_NEEDS_LEARNING):
            own = self._records.filter(event=upload.number)
            if upload.device == attack.device and upload.at_s <= attack.end_s and len(own):
                is_said = until_us is None or until_us > own["ts_us"].min() or own["shift_us"].abs().max() > 0
                if is_said and self._observed_s(attack.device, upload.at_s) < _MOST_LEARNING_S:
                    return True
        return False

    def _observed_s(self, device, until_s):
        """Time that the site could not judge has taught it nothing."""
        calls = self._whole.filter(col("written_us") < until_s * SECOND_US, device=address(device), event=ORDINARY)
        pauses_s = np.diff(self._unexcused(calls)["written_us"].to_numpy()) / SECOND_US
        return pauses_s[pauses_s < _LONGEST_QUIET_S].sum()

    def _unexcused(self, records):
        """Without those that the site says it could not judge, and had cause to."""
        is_said = pl.any_horizontal(
            False,
            *((col("last_us") >= loss["first_us"]) & (col("ts_us") <= loss["last_us"]) for loss in self._claims.losses),
        )
        return records.filter(~(is_said & self._is_hard_to_judge))

    def _check_for_false_alerts(self):
        for alert in self._claims.alerts:
            if not any(self._is_about(alert, attack) for attack in self._story.all_of(*ATTACKS)):
                at_h = (alert["start_us"] / SECOND_US - self._story.begins_s) / HOUR_S
                self._fail("false alert", f"dated {at_h:.3f} h, by the rule {alert['rule']}: {alert['reason']}")

    def _check_stored_bytes(self):
        """Each long connection has a device, peer and port of its own, and so has each habit."""
        for event in self._story.all_of(*LONG_CONNECTIONS):
            if wrong := self._wrong_bytes(self._records.filter(event=event.number)):
                self._fail("bytes of a long connection", f"{wrong}; {event}")
        if wrong := self._wrong_bytes(self._records.filter(event=ORDINARY)):
            self._fail("bytes of ordinary calls", wrong)

    def _wrong_bytes(self, records):
        kept_from_us = self._records.filter(col("shift_us") <= 0)["last_us"].max() - _KEPT_S * SECOND_US
        size = (col("sent_bytes") + col("received_bytes")).sum()
        for (device, peer, port), own in records.group_by("device", "peer", "port", maintain_order=True):
            key = str(ipaddress.ip_address(device)), str(ipaddress.ip_address(peer)), port
            stored, most = self._claims.stored_bytes.get(key, 0), own.select(size).item()
            least = self._unexcused(own.filter("is_whole", col("ts_us") > kept_from_us)).select(size).item()
            if not least * (1 - _ROUNDING_SHARE) <= stored <= most * (1 + _ROUNDING_SHARE):
                return f"{stored:,} of {least if stored < least else most:,} are stored for {key}"
        return None


def _hard_to_judge(story):
    """The records that a site may leave unjudged. A flood, a kill, damage or a stray row must cost it no other record."""
    packed = [crowd for crowd in story.all_of("crowd") if crowd.for_s < _PACKED_CROWD_S]
    return pl.any_horizontal(
        col("shift_us") > 0,
        *(
            (col("written_us") / SECOND_US).is_between(mishap.at_s - _DOUBT_S, mishap.end_s + _DOUBT_S)
            for mishap in (*story.all_of(*WRONG_CLOCKS, "emptied log"), *packed)
        ),
    )


def _names_target(alert, attack):
    return alert["peer_ip"] is not None and address(alert["peer_ip"]) // 256 == target_of(attack) // 256


def _during(losses, records):
    first_us, last_us = records["ts_us"].min(), records["last_us"].max()
    return [loss for loss in losses if loss["first_us"] <= last_us and loss["last_us"] >= first_us]


def _count(losses):
    return sum(loss["records"] for loss in losses)


def _reasons(losses):
    return ", ".join(sorted({repr(loss["reason"]) for loss in losses}))
