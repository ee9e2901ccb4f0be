"""The page's overview of a site: what `status` knows, with its earlier alerts, leads and notices."""

from collections import Counter

from nosgate.basics.clock import DAY_US, MINUTE_US
from nosgate.basics.units import counted
from nosgate.model.alerts import Alert
from nosgate.model.cases import Member
from nosgate.model.leads import Lead, lesser_leads
from nosgate.model.mutes import Behaviour, Mute
from nosgate.model.stories import Chronicle, is_running
from nosgate.present.pages import story
from nosgate.review.verdict import ALL_IS_WELL, deeds_text, device_labels, suspects_text
from nosgate.settings.load import describe_settings
from nosgate.sites import cases, records
from nosgate.sites.status import Status, status_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# The page asks for this every two seconds, so it lists only so many. Its answer rests on all that `status` knows.
_MOST_ALERTS, _MOST_MUTED_ALERTS = 200, 50
_RESPONSES = {"lifted": "slowed", "refused": "refused", None: "reported"}


def overview_of(site: Site) -> story.Overview:
    status = status_of(site)
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        clock_us, mutes = records.pulse_of(database).clock_us, records.read_mutes(database)
        latest = "alert_id IN (SELECT alert_id FROM alerts WHERE is_muted = ? ORDER BY end_us DESC LIMIT ?)"
        stored = records.read_alerts(database, latest, False, _MOST_ALERTS)
        stored += records.read_alerts(database, latest, True, _MOST_MUTED_ALERTS)
        leads = lesser_leads(records.read_leads(database), stored)
        notices, gaps = records.read_notices(database), records.read_gaps(database)
        first_us = database.fact("covered", [0])[0] * MINUTE_US
        members: list[Member] = [*stored, *status.running_alerts, *status.ended_alerts, *status.suspects]
        chronicle = cases.chronicle_of(database, members, status.has_input_stopped)
    labels = device_labels(status.devices)

    def entries(alerts: list[Alert]) -> list[Document]:
        latest_first = sorted(alerts, key=lambda alert: -alert.alert_id)
        return [_alert_entry(alert, labels, status, mutes, chronicle) for alert in latest_first]

    recent = entries(status.running_alerts) + entries(status.ended_alerts)
    alerts = recent[:_MOST_ALERTS] + [alert for alert in entries(stored) if alert["group"] != "recent"]
    return story.Overview(
        name=site.name,
        headline=status.verdict.headline,
        tone=status.verdict.tone,
        summary=_summary(status),
        warnings=[*(trouble.text for trouble in status.troubles), *status.lesser_loss_texts],
        first_us=first_us,
        last_us=status.last_traffic_us,
        gaps=list(map(vars, gaps)),
        facts=_facts(status, recent),
        alerts=alerts,
        alert_count=status.alert_count,
        incidents=[],
        suspects=[_suspect_entry(suspect, labels, chronicle) for suspect in status.suspects],
        preludes=story.prelude_entries(chronicle.cases(members)),
        leads=story.lead_entries(leads, labels),
        lead_count=len(leads),
        notices=story.notice_entries(notices),
        notice_count=len(notices),
        devices=_devices(status, labels, recent, alerts, clock_us),
        mutes=[mute._asdict() | {"text": mute.text} for mute in status.mutes],
        queues=None,
        assumptions=[
            "Normal is what a device did while it learnt. Misbehaviour that was already going on then may have been learnt, "
            "and shows only as a suspect or a lead.",
            "A device's status counts its alerts of the last day of traffic.",
            f"Settings that were given: {describe_settings(status.settings) or 'none'}.",
        ],
    )


def _summary(status: Status) -> str:
    """The sentences under the headline."""
    verdict = status.verdict.text
    if status.is_starting:
        return ""
    if status.troubles:
        alerts = status.running_alerts or status.ended_alerts
        of_alerts = f"In the last day of traffic: {deeds_text(alerts, status.devices)}. " if alerts else ""
        return f"{of_alerts}{suspects_text(status.suspects)}".strip()
    if status.ended_alerts:
        ended = f"{counted(len(status.ended_alerts), 'alert')} ended in the last day of traffic."
        return f"{'Nothing is going on now.' if verdict == ALL_IS_WELL else verdict} {ended}"
    judged = counted(sum(device.state == "judged" for device in status.devices), "judged device")
    return f"No alert in the last day of traffic, on {judged}." if verdict == ALL_IS_WELL else verdict


def _facts(status: Status, recent: list[Document]) -> dict[str, str]:
    slowed = ", ".join(dict.fromkeys(alert["label"] for alert in recent if alert["response"] == "slowing"))
    not_enforced = "Nothing. Only a running `nosgate watch --enforce` slows a device down."
    return {
        "Fed by": "`nosgate watch`, which is running." if status.is_watched else "",
        "Slowed down now": (slowed or "Nothing.") if status.is_enforcing else not_enforced,
        "Notifications": f"They go to {', '.join(status.receivers)}."
        if status.receivers
        else "None are set up, so nobody is told of an alert.",
    }


def _devices(
    status: Status, labels: dict[str, str], recent: list[Document], listed: list[Document], clock_us: int
) -> list[Document]:
    alerts = Counter(alert["device"] for alert in recent)
    muted = {alert["device"] for alert in listed if alert["is_muted"] and alert["last_us"] > clock_us - DAY_US}
    devices = [
        story.device_entry(each, labels, alerts[each.device], status.suspects)
        | {"has_muted_alerts": each.device in muted}
        for each in status.devices
    ]
    return sorted(
        devices, key=lambda device: (-alerts[device["device"]], -device["suspects"], device["state"] == "passive")
    )


def _suspect_entry(suspect: Lead, labels: dict[str, str], chronicle: Chronicle) -> Document:
    mute = records.mute_fields(suspect.behaviour) | {"device": suspect.device}
    return story.suspect_entry(suspect, chronicle.chapter(suspect), labels) | {"mute_id": None, "mute": mute}


def _alert_entry(
    alert: Alert, labels: dict[str, str], status: Status, mutes: list[Mute], chronicle: Chronicle
) -> Document:
    covering = records.mutes_covering(alert, mutes, clock_us := chronicle.end_us)
    group = "muted" if alert.is_muted or covering else "recent" if alert.end_us > clock_us - DAY_US else "earlier"
    if alert.gate == "enforced":
        response = "slowing" if is_running(alert, clock_us) and status.is_enforcing else "slowed"
    else:
        response = "muted" if alert.is_muted and alert.gate is None else _RESPONSES[alert.gate]
    return story.alert_entry(alert, chronicle.chapter(alert), labels, response, group) | {
        "mute_id": covering[0].mute_id if covering else None,
        "mute": records.mute_fields(Behaviour.of(alert)) | {"device": alert.device} if alert.device else None,
    }
