"""A capture's verdict, with what bears on it: too little to learn from, or addresses that do not fit."""

from dataclasses import asdict

from nosgate.basics.addresses import address_text
from nosgate.basics.clock import SECOND_US, WINDOW_S, format_duration, format_time
from nosgate.basics.stretches import has_long_pause, share_of
from nosgate.basics.units import counted, device_label
from nosgate.captures.closing import Closed, Judged
from nosgate.engine.identity.tracker import local_networks
from nosgate.model.alerts import Alert
from nosgate.model.reasons import NO_ROOM
from nosgate.paper.detectors import judges_devices
from nosgate.review.verdict import WITHOUT_HISTORY, Situation, loss_text, verdict_of
from nosgate.sites import account, records
from nosgate.sites.blind_spots import blind_spots
from nosgate.sites.leases import holder_of, ipv4_of
from nosgate.stages.stage import Work
from nosgate.store.site_database import SiteDatabase
from nosgate.udfs.limits import LEAST_HISTORY_S

# The slow rules look at four hours, and learn for three times that. A minute less is only the edge of a recording.
_FINDS_SLOW_ATTACKS_S, _LEARNS_SLOW_ATTACKS_S = 4 * 3600, 12 * 3600 - 60
_TOO_SHORT, _ALL_FELL_SILENT = "the input is too short to calibrate", "no device sent anything after it had learnt"
_USE_A_BASELINE = (
    "So only what is abnormal for any home device (scans, floods, password guessing, DNS tunnels) could raise an alert. "
    "To judge all of it against the devices' own habits, give other, benign files of theirs with --baseline."
)


def note_verdict(work: Work, database: SiteDatabase, judged: Judged, closed: Closed) -> None:
    has_rules = any(map(judges_devices, work.settings.detectors))
    of_rules = sum(alert.level == "device" for alert in closed.alerts)
    suppressed = closed.suppressed_flow_alerts + max(0, judged.unspared_alerts - of_rules)
    networks = [*local_networks(work.settings.network.local), *judged.learnt_prefixes]
    losses, why = account.recent_losses(database), ""
    of_addresses = _address_warning(work, judged, closed, ", ".join(networks))
    work.warnings += [loss_text(loss, _utc) for loss in losses if loss.reason == NO_ROOM]
    work.warnings += [of_addresses] * bool(of_addresses)
    caveats = [f"network.allow suppressed {counted(suppressed, 'alert')}."] * bool(suppressed)
    states = {device.state for device in closed.devices}
    if "judged" in states:
        caveats += _brevity(judged, closed) if has_rules and not closed.alerts else []
    elif states & WITHOUT_HISTORY and has_rules:
        why, advice = _shortfall(work, judged, closed)
        work.warnings.append(f"{advice} {_USE_A_BASELINE}")
    elif states & WITHOUT_HISTORY:  # the stage `thresholds` has said more
        why = _ALL_FELL_SILENT if work.known["is_calibrated"] else _TOO_SHORT
    situation = Situation(
        scope="capture",
        devices=closed.devices,
        alerts=closed.alerts,
        alerted_labels=list(dict.fromkeys(_label(database, alert) for alert in _first_of_each_address(closed.alerts))),
        suspects=closed.suspects,
        cases=closed.cases,
        losses=losses,
        gaps=records.read_gaps(database),
        blind_spots=blind_spots(database, closed.devices),
        why_none_has_learnt=why,
        has_rules=has_rules,
        caveats=caveats,
        time_text=_utc,
    )
    work.notes |= {
        "verdict": asdict(verdict_of(situation)),
        "local_networks": networks,
        "suppressed_alerts": suppressed,
        "burn_in_end_us": judged.burn_in_end_us,
        "incident_devices": [
            holder_of(database, each["address"], each["start_us"]) for each in work.read("incidents").to_pylist()
        ],
    }


def _utc(ts_us: int) -> str:
    return f"{format_time(ts_us)} UTC"


def _first_of_each_address(alerts: list[Alert]) -> list[Alert]:
    return sorted(
        {(each.device, each.device_ip): each for each in alerts[::-1]}.values(), key=lambda each: each.alert_id
    )


def _label(database: SiteDatabase, alert: Alert) -> str:
    """Under the address that it had at its alert, which may since have gone to another device. People know it by IPv4."""
    ipv4 = ipv4_of(database, alert.device, alert.start_us) if ":" in alert.device_ip else None
    return device_label(alert.device_name, ipv4 or alert.device_ip)


def _brevity(judged: Judged, closed: Closed) -> list[str]:
    learnt_s, judged_s = judged.learning_s, max(device.judged_s for device in closed.devices)
    if learnt_s < _LEARNS_SLOW_ATTACKS_S:
        brief = f"Learning lasted only {format_duration(learnt_s)}"
    elif judged_s < _FINDS_SLOW_ATTACKS_S:
        brief = f"No device was judged for more than {format_duration(judged_s)}"
    else:
        return []
    return [f"{brief}, so slow attacks and quiet command channels could not be found."]


def _shortfall(work: Work, judged: Judged, closed: Closed) -> tuple[str, str]:
    """Why no device was judged against its own history: for the verdict, and at more length."""
    callers = [device for device in closed.devices if device.state in WITHOUT_HISTORY]
    least, (first_us, last_us) = format_duration(LEAST_HISTORY_S), work.known["span_us"]
    if "baseline" in work.known:
        if any(device.device in closed.baseline_devices for device in callers):
            advice = f"Too short to calibrate: a device needs {least} in the baseline."
            return "the baseline is too short to calibrate", advice
        advice = "None of the devices is in the baseline under the same MAC address, or in a log the same IP address."
        return "none of the devices is in the baseline", advice
    span_s, learnt_s = max(WINDOW_S, (last_us - first_us) / SECOND_US), judged.learning_s
    if has_long_pause(stretches := work.known["stretches_us"]):
        span_s = share_of(stretches, 1)[0] / SECOND_US
    if span_s <= LEAST_HISTORY_S or judged.burn_in_end_us > last_us:
        return _TOO_SHORT, (
            f"Too short to calibrate: it lasts {format_duration(span_s)} with a burn-in of {format_duration(learnt_s)}, "
            f"and a device needs at least {least} of burn-in and traffic after it."
        )
    if all(device.state == "learning" for device in callers):
        advice = "Every device appears so late that it is still learning when the input ends."
        return "the devices appear too late to learn their habits", advice
    return (
        _ALL_FELL_SILENT,
        "The devices that had learnt sent nothing afterwards. A shorter calibration.burn_in may help.",
    )


def _address_warning(work: Work, judged: Judged, closed: Closed, networks: str) -> str:
    if closed.devices and judged.ownerless_share <= 0.5:
        return "".join(
            f"Nearly all traffic is that of {address}, with many peers and nothing else on its LAN. If this "
            "was captured behind NAT (the router's WAN side), all devices look like one: capture on the LAN side."
            for address in work.query("select_nat_suspect")["device_ip"].to_pylist()
        )
    busiest = address_text(**work.query("select_busiest_address").to_pylist()[0])
    if closed.devices:
        return (
            f"{judged.ownerless_share:.0%} of the traffic has no end in the local networks ({networks}) and was not "
            f"judged. If {busiest} is yours, add it to network.local."
        )
    return (
        f"No address matches the local networks ({networks}), so no device was judged. Name your own with "
        f"--set network.local=ADDRESS_OR_CIDR. The most active address is {busiest}; if that is your router's public "
        "side, the capture is from behind NAT, where all devices look like one."
    )
