"""The one verdict: what was found, and then all that may have hidden something.

A device that was not judged against its own habits is never called clean.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from nosgate.basics.clock import SECOND_US, format_duration, local_time
from nosgate.basics.units import counted
from nosgate.model.alerts import Alert
from nosgate.model.devices import Device, DeviceState
from nosgate.model.kinds import DEEDS
from nosgate.model.leads import Lead
from nosgate.model.stories import Case
from nosgate.model.unjudged import Gap, RecentLoss

ALL_IS_WELL = "Nothing is wrong now."
WITHOUT_HISTORY: set[DeviceState] = {"learning", "silent"}
_ALL_ALLOWED = "network.allow spares every device"
Tone = Literal["good", "warn", "bad"]
_MOST_NAMED, _MOST_DEEDS = 4, 2  # in the verdict's first sentence, and in its headline


@dataclass(frozen=True, kw_only=True)
class Situation:
    # What the verdict is about. `stopped` is a site whose input has stopped.
    scope: Literal["capture", "import", "site", "stopped"]
    devices: Sequence[Device]
    alerts: Sequence[Alert]  # a capture's, an import's new ones, or those that are going on in a site
    suspects: Sequence[Lead] = ()  # that no alert is about
    cases: Sequence[Case] = ()  # of those alerts and suspects
    losses: Sequence[RecentLoss]
    gaps: Sequence[Gap]
    blind_spots: Sequence[str] = ()  # sentences on what the input shows only in part
    ended_alerts: Sequence[Alert] = ()  # in a site's last day of traffic
    alerted_labels: Sequence[str] = ()  # of a capture: the devices with alerts, as they were known at the time
    trouble: str | None = None  # the headline of the gravest one of nosgate itself
    why_none_has_learnt: str = "no device has finished learning its habits"
    has_rules: bool = True  # which find some things without a history
    caveats: Sequence[str] = ()  # further sentences
    time_text: Callable[[int], str] = local_time


@dataclass(frozen=True)
class Verdict:
    text: str
    headline: str  # for the top of a page
    tone: Tone


def verdict_of(situation: Situation) -> Verdict:
    states = Counter(device.state for device in situation.devices)
    attention = situation.trouble and f"nosgate itself needs attention: {situation.trouble}."
    unjudged = [_losses_text(situation), _gaps_text(situation.gaps)]
    doubts = _joined(
        attention, *situation.blind_spots, *unjudged, *_unjudged_devices(situation, states), *situation.caveats
    )
    suspects = suspects_text(situation.suspects)
    first = _first_sentence(situation, states, has_doubts=bool(doubts or suspects))
    cases = _cases_text(situation)
    text = _joined(first, suspects, cases, doubts) if situation.alerts else _joined(suspects, cases, first, doubts)
    if attention:  # it puts all else in doubt
        return Verdict(text, attention.rstrip("."), "bad")
    if alerts := situation.alerts or situation.ended_alerts:
        return Verdict(text, deeds_text(alerts, situation.devices), "bad" if situation.alerts else "warn")
    if suspects:
        return Verdict(text, suspects.rstrip("."), "warn")
    is_capture = situation.scope == "capture"
    if not states["judged"]:
        is_learning = not is_capture and (states["learning"] or not states)
        headline = "Still learning what is normal" if is_learning else "No device could be fully judged"
        return Verdict(text, headline, "warn")
    if situation.blind_spots:
        return Verdict(text, "No alert, but the input shows only a part of the traffic", "warn")
    if any(unjudged):
        return Verdict(text, "No alert, but some traffic was not judged", "warn")
    if is_capture:
        headline = f"No alerts on {counted(states['judged'], 'judged device')}"
    else:
        headline = "Nothing is wrong with the devices that are judged" if doubts else ALL_IS_WELL.rstrip(".")
    return Verdict(text, headline, "warn" if situation.caveats else "good")


def device_labels(devices: Sequence[Device]) -> dict[str, str]:
    """By device. Two that would read the same, as after an address has changed hands, get their MACs too."""
    uses = Counter(device.label for device in devices)
    return {
        each.device: each.label if uses[each.label] == 1 else f"{each.label}, first known as {each.device}"
        for each in devices
    }


def deeds_text(alerts: Iterable[Alert], devices: Sequence[Device]) -> str:
    """Who did what, in a few words."""
    labels, deeds = device_labels(devices), dict[str, list[str]]()
    for label, deed in dict.fromkeys(
        (labels.get(each.device or "", each.device_ip), DEEDS[each.kind]) for each in alerts
    ):
        deeds.setdefault(label, []).append(deed)
    if sum(map(len, deeds.values())) <= _MOST_DEEDS:
        return ", and ".join(f"{label} {' and '.join(own)}" for label, own in deeds.items())
    return f"{next(iter(deeds)) if len(deeds) == 1 else counted(len(deeds), 'device')} misbehaved"


def loss_text(loss: RecentLoss, time_text: Callable[[int], str] = local_time) -> str:
    return f"Not judged: {_losses_summary([loss], time_text)}. {loss.advice}"


def suspects_text(suspects: Sequence[Lead]) -> str:
    if not suspects:
        return ""
    others = f", and {len(suspects) - 1:,} more" * (len(suspects) > 1)
    return f"{counted(len(suspects), 'suspect')}: {suspects[0].device_label} {suspects[0].deed}{others}."


def _cases_text(situation: Situation) -> str:
    cases, members = situation.cases, len(situation.alerts) + len(situation.suspects)
    count = "one case" if len(cases) == 1 else f"{len(cases):,} cases"
    under_way = sum(case.opening.start == "under way" for case in cases)
    subject = "It" if len(cases) == 1 else "One case" if under_way == 1 else f"{under_way:,} cases"
    return _joined(
        f"They are {count}." * (0 < len(cases) < members),
        f"{subject} {'was' if under_way == 1 else 'were'} already under way when the recording began."
        * bool(under_way),
    )


def _first_sentence(situation: Situation, states: Counter[DeviceState], has_doubts: bool) -> str:
    count = len(situation.alerts)
    match situation.scope:
        case "import":
            return f"{counted(count, 'new alert')}." if count else "No new alert."
        case "stopped" if count:
            return f"{counted(count, 'alert')} had not ended when the traffic stopped."
        case "site" if count:
            return f"{counted(count, 'alert')} {'is' if count == 1 else 'are'} going on."
        case "site" | "stopped":
            return "" if situation.trouble else "No alert is going on." if has_doubts else ALL_IS_WELL
    if count:
        devices = counted(len({alert.device for alert in situation.alerts}), "device")
        labels = situation.alerted_labels
        return f"{counted(count, 'alert')}, on {', '.join(labels) if len(labels) <= _MOST_NAMED else devices}."
    if states["judged"]:
        return f"No alerts on {counted(states['judged'], 'device')}."
    if _is_partly_judged(situation, states):
        return "No scan, flood or tunnel was seen."
    return f"No verdict: {_why_none_is_judged(situation, states)}."


def _why_none_is_judged(situation: Situation, states: Counter[DeviceState]) -> str:
    if states.keys() & WITHOUT_HISTORY or not (states or situation.scope == "capture"):
        return situation.why_none_has_learnt
    if states["allowed"]:
        return _ALL_ALLOWED
    if states["passive"]:
        return "no local device makes a call of its own, and only such calls are judged"
    return "no address is in the local networks"


def _is_partly_judged(situation: Situation, states: Counter[DeviceState]) -> bool:
    return situation.has_rules and bool(states.keys() & WITHOUT_HISTORY)


def _unjudged_devices(situation: Situation, states: Counter[DeviceState]) -> Iterable[str]:
    if not states["judged"]:
        why = _why_none_is_judged(situation, states)
        why = why if why == _ALL_ALLOWED else why[0].upper() + why[1:]
        if situation.scope == "capture":
            yield from [f"{why}, so subtler attacks were not looked for."] * _is_partly_judged(situation, states)
        elif situation.has_rules and why != _ALL_ALLOWED:
            yield f"{why}, so only what is abnormal for any device can raise an alert."
        else:
            yield f"{why}, so nothing can raise an alert."
        return
    if states["learning"]:
        how = "judged only for scans, floods and tunnels" if situation.has_rules else "not judged"
        yield f"Still learning, so {how}: {counted(states['learning'], 'device')}."
    if states["silent"] and situation.scope == "capture":  # a site has every guest that ever came
        yield f"Silent since learning ended, so not judged: {counted(states['silent'], 'device')}."


def _losses_text(situation: Situation) -> str:
    losses = situation.losses
    return f"Some traffic was not judged: {_losses_summary(losses, situation.time_text)}." if losses else ""


def _losses_summary(losses: Sequence[RecentLoss], time_text: Callable[[int], str]) -> str:
    """How much, when and why."""
    count = sum(loss.records for loss in losses if not loss.is_of_unknown_size)
    first, last = time_text(min(loss.first_us for loss in losses)), time_text(max(loss.last_us for loss in losses))
    when = f"at {first}" if first == last else f"between {first} and {last}"
    what = "1 packet or record" if count == 1 else f"{count:,} packets or records"
    if any(loss.is_of_unknown_size for loss in losses):
        what = f"{what} and an unknown amount more" if count else "an unknown amount"
    return f"{what} {when} ({'; '.join(loss.reason for loss in losses)})"


def _gaps_text(gaps: Sequence[Gap]) -> str:
    missing_s = sum(gap.end_us - gap.start_us for gap in gaps) / SECOND_US
    return f"No traffic was given for {format_duration(missing_s)}, so that time was not judged." if gaps else ""


def _joined(*sentences: str | None) -> str:
    return " ".join(filter(None, sentences))
