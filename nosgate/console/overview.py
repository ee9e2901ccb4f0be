"""The page's overview of a site: what `status` knows, with its earlier alerts, leads and notices."""

from collections import Counter

from nosgate.basics.clock import DAY_US, MINUTE_US
from nosgate.basics.units import counted
from nosgate.pages import story
from nosgate.report.wording import untold_leads
from nosgate.response.mutes import Mute
from nosgate.settings.load import describe_settings
from nosgate.sites import records
from nosgate.sites.status import ALL_IS_WELL, attention_text, is_starting, lesser_loss_texts, status_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# The page asks for this every two seconds, so it lists only so many. Its answer rests on all that `status` knows.
_MOST_ALERTS, _MOST_MUTED_ALERTS = 200, 50
_RESPONSES = {"lifted": "slowed", "refused": "refused", None: "reported"}


def overview_of(site: Site) -> story.Overview:
    status = status_of(site)
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        clock_us, mutes = records.clock_us(database), records.read_mutes(database)
        latest = "alert_id IN (SELECT alert_id FROM alerts WHERE is_muted = ? ORDER BY end_us DESC LIMIT ?)"
        stored = records.read_alerts(database, latest, False, _MOST_ALERTS)
        stored += records.read_alerts(database, latest, True, _MOST_MUTED_ALERTS)
        leads = untold_leads({"alerts": stored, "leads": records.read_leads(database)})
        notices, gaps = records.read_notices(database), database.rows("SELECT * FROM gaps")
        first_us = database.fact("covered", [0])[0] * MINUTE_US
    labels = story.device_labels(status["devices"])

    def entries(alerts: list[Document]) -> list[Document]:
        latest_first = sorted(alerts, key=lambda alert: -alert["alert_id"])
        return [_alert_entry(alert, labels, status, mutes, clock_us) for alert in latest_first]

    recent = entries(status["running_alerts"]) + entries(status["ended_alerts"])
    alerts = recent[:_MOST_ALERTS] + [alert for alert in entries(stored) if alert["group"] != "recent"]
    headline, tone, summary = _verdict(status, recent)
    return story.Overview(
        name=site.name,
        headline=headline,
        tone=tone,
        summary=summary,
        warnings=[*status["problems"], *lesser_loss_texts(status)],
        first_us=first_us,
        last_us=status["last_traffic_us"],
        gaps=gaps,
        facts=_facts(status, recent),
        alerts=alerts,
        alert_count=status["alert_count"],
        incidents=[],
        leads=story.lead_entries(leads, labels),
        lead_count=len(leads),
        notices=story.notice_entries(notices),
        notice_count=len(notices),
        devices=_devices(status, labels, recent, alerts, clock_us),
        mutes=[mute | {"text": records.mute_text(mute)} for mute in status["mutes"]],
        queues=None,
        assumptions=[
            "Normal is what a device did while it learnt. Misbehaviour that was already going on then may have been learnt, "
            "and shows only as a lead.",
            "A device's status counts its alerts of the last day of traffic.",
            f"Settings that were given: {describe_settings(status['settings']) or 'none'}.",
        ],
    )


def _verdict(status: Document, recent: list[Document]) -> tuple[str, str, str]:
    """The headline, its tone and the sentence under it. A trouble of nosgate itself puts all else in doubt, so it leads."""
    going_on = [alert for alert in recent if alert["course"] != "ended"]
    judged = sum(device["state"] == "judged" for device in status["devices"])
    ended = f"{counted(len(recent) - len(going_on), 'alert')} ended in the last day of traffic."
    verdict = status["verdict"]
    if is_starting(status):
        return verdict.rstrip("."), "warn", ""
    if status["troubles"]:
        told = f"In the last day of traffic: {story.headline_of(going_on or recent)}." if recent else ""
        return attention_text(status["troubles"]).rstrip("."), "bad", told
    if going_on:
        return story.headline_of(going_on), "bad", verdict + (f" {ended}" if len(recent) > len(going_on) else "")
    if recent:
        now = "Nothing is going on now." if verdict == ALL_IS_WELL else verdict
        return story.headline_of(recent), "warn", f"{now} {ended}"
    if not judged:
        return "Still learning what is normal", "warn", verdict
    if status["losses"] or status["gaps"]:
        return "No alert, but some traffic was not judged", "warn", verdict
    quiet = f"No alert in the last day of traffic, on {counted(judged, 'judged device')}."
    if verdict == ALL_IS_WELL:
        return verdict.rstrip("."), "good", quiet
    return "Nothing is wrong with the devices that are judged", "good", verdict


def _facts(status: Document, recent: list[Document]) -> dict[str, str]:
    slowed = ", ".join(dict.fromkeys(alert["label"] for alert in recent if alert["response"] == "slowing"))
    not_enforced = "Nothing. Only a running `nosgate watch --enforce` slows a device down."
    return {
        "Fed by": "`nosgate watch`, which is running." if status["is_watched"] else "",
        "Slowed down now": (slowed or "Nothing.") if status["is_enforcing"] else not_enforced,
        "Notifications": f"They go to {', '.join(status['receivers'])}."
        if status["receivers"]
        else "None are set up, so nobody is told of an alert.",
    }


def _devices(
    status: Document, labels: dict[str, str], recent: list[Document], listed: list[Document], clock_us: int
) -> list[Document]:
    alerts = Counter(alert["device"] for alert in recent)
    muted = {alert["device"] for alert in listed if alert["is_muted"] and alert["last_us"] > clock_us - DAY_US}
    devices = [
        story.device_entry(each, labels, alerts[each["device"]])
        | {key: each[key] for key in ("learns_from_us", "learns_until_us")}
        | {"has_muted_alerts": each["device"] in muted}
        for each in status["devices"]
    ]
    return sorted(devices, key=lambda device: (-alerts[device["device"]], device["state"] == "passive"))


def _alert_entry(
    alert: Document, labels: dict[str, str], status: Document, mutes: list[Mute], clock_us: int
) -> Document:
    covering = records.mutes_covering(alert, mutes, clock_us)
    course = "ended" if not records.is_running(alert, clock_us) else "cut" if status["has_input_stopped"] else "running"
    group = "muted" if alert["is_muted"] or covering else "recent" if alert["end_us"] > clock_us - DAY_US else "earlier"
    if alert["gate"] == "enforced":
        response = "slowing" if course != "ended" and status["is_enforcing"] else "slowed"
    else:
        response = "muted" if alert["is_muted"] and alert["gate"] is None else _RESPONSES[alert["gate"]]
    return story.alert_entry(alert, labels, course, response, group) | {
        "mute_id": covering[0].mute_id if covering else None,
        "mute": records.mute_fields(alert) | {"device": alert["device"]} if alert["device"] else None,
    }
