"""A capture's verdict. A device that was not judged against its own history is never called clean."""

import math

from nosgate.basics.clock import DAY_US, SECOND_US, format_duration
from nosgate.basics.units import counted
from nosgate.store.files import Document

_MOST_NAMED = 4  # in the verdict, which is one line
# The slow rules look at four hours, and learn for three times that. A minute less is only the edge of a recording.
_FINDS_SLOW_ATTACKS_S, _LEARNS_SLOW_ATTACKS_S = 4 * 3600, 12 * 3600 - 60
_STATES = {
    "no alert": "judged",
    "still learning": "learning",
    "not judged": "silent",
    "makes no calls": "passive",
    "allowed": "allowed",
}
_TOO_SHORT = "the input is too short to calibrate"  # the only cause that release 0.1.0 knew


def device_label(address: str, device_name: str | None) -> str:
    return f"{address} ({device_name})" if device_name else address


def add_verdict(result: Document, notes: Document, alerted: list[Document], burn_in_end_us: int, end_us: int) -> None:
    """Add `verdict`, the achieved rate of alerts, and each device's `status`."""
    devices = result["devices"]
    for device in (device for device in devices if device["judged_s"] is None):  # in a run that release 0.1.0 stored
        is_judged = result["calibrated"] and device["device"] not in notes.get("learning_devices", ())
        from_us = device["judged_from_us"] = max(burn_in_end_us, device["first_us"])
        device["judged_s"] = max(0, min(end_us, device["last_us"]) - from_us) / SECOND_US * is_judged
    statuses = [_status(device, notes) for device in devices]
    for device, status in zip(devices, statuses, strict=True):
        device["state"] = _STATES[status]  # whatever its alerts, and as a site's status has it
        device["status"] = counted(device["alerts"], "alert") if device["alerts"] else status
    result["verdict"] = _verdict(result, notes, alerted, statuses)
    is_quiet = "no alert" in statuses and "learning_devices" in notes and not result["alerts"]
    caveat = _caveat(result, burn_in_end_us) if is_quiet else ""
    result["verdict"] += caveat
    result["has_caveat"] = bool(caveat)

    judged_from_us = {device["device"]: device["judged_from_us"] for device in devices if device["judged_s"]}
    raised = sum(alert["start_us"] >= judged_from_us.get(alert["device"], math.inf) for alert in result["alerts"])
    days = result["judged_device_days"] = sum(device["judged_s"] for device in devices) * SECOND_US / DAY_US
    result["alerts_per_device_day"] = raised / days if days else None


def _status(device: Document, notes: Document) -> str:
    if device["device"] in notes.get("allowed_devices", ()):
        return "allowed"
    if device["judged_s"]:
        return "no alert"
    if "learning_devices" in notes and device["makes_calls"] is False:
        return "makes no calls"
    return "still learning" if device["device"] in notes.get("learning_devices", ()) else "not judged"


def _verdict(result: Document, notes: Document, alerted: list[Document], statuses: list[str]) -> str:
    judged, why = statuses.count("no alert"), notes.get("why_none_was_judged", _TOO_SHORT)
    unjudged = statuses.count("still learning") + statuses.count("not judged")
    has_rules = "learning_devices" in notes  # which find some things without a history
    if result["alerts"]:
        verdict = f"{counted(len(result['alerts']), 'alert')}, on {_alerted_text(alerted, result['devices'])}."
    elif judged:
        verdict = f"No alerts on {counted(judged, 'device')}."
    elif not statuses:
        verdict = "No verdict: no address is in the local networks."
    elif not unjudged and "allowed" in statuses:
        verdict = "No verdict: network.allow spares every device."
    elif has_rules and unjudged:
        verdict = (
            f"No scan, flood or tunnel was seen. {why[0].upper()}{why[1:]}, so subtler attacks were not looked for."
        )
    else:
        verdict = f"No verdict: {why}."
    if judged and (learning := statuses.count("still learning")):
        verdict += f" Still learning, so judged only for scans, floods and tunnels: {counted(learning, 'device')}."
    if judged and (gone := statuses.count("not judged")):
        verdict += f" Silent since learning ended, so not judged: {counted(gone, 'device')}."
    if result["suppressed_alerts"]:
        verdict += f" network.allow suppressed {counted(result['suppressed_alerts'], 'alert')}."
    return verdict


def _caveat(result: Document, burn_in_end_us: int) -> str:
    baseline = result["baseline"]
    learnt_us = baseline["last_us"] - baseline["first_us"] if baseline else burn_in_end_us - result["input"]["first_us"]
    judged_s = max(device["judged_s"] for device in result["devices"])
    if learnt_us < _LEARNS_SLOW_ATTACKS_S * SECOND_US:
        brief = f"Learning lasted only {format_duration(learnt_us / SECOND_US)}"
    elif judged_s < _FINDS_SLOW_ATTACKS_S:
        brief = f"No device was judged for more than {format_duration(judged_s)}"
    else:
        return ""
    return f" {brief}, so slow attacks and quiet command channels could not be found."


def _alerted_text(alerted: list[Document], devices: list[Document]) -> str:
    """Each under the address that it had at its alert, which may since have gone to another device."""
    if len(alerted) > _MOST_NAMED:
        return counted(len({each["device"] for each in alerted}), "device")
    names = {device["device"]: device["device_name"] for device in devices}
    return ", ".join(device_label(each["address"], names.get(each["device"])) for each in alerted)
