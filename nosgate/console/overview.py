"""The page's overview of a site: what `status` knows, with its earlier alerts, leads and notices."""

from nosgate.basics.clock import DAY_US, MINUTE_US
from nosgate.basics.units import counted
from nosgate.pages import story
from nosgate.report.wording import untold_leads
from nosgate.response.mutes import Mute
from nosgate.settings.load import describe_settings
from nosgate.sites import records
from nosgate.sites.status import status_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# The page asks for this every two seconds, so it holds only so many of each. Alerts that go on are always among them.
_MOST_ALERTS, _MOST_LEADS, _MOST_NOTICES = 200, 30, 200
_STATES = {"judged": "judged", "learning": "learning", "allowed": "allowed", "makes no calls": "passive"}
_RESPONSES = {"lifted": "slowed", "refused": "refused", None: "reported"}


def overview_of(site: Site) -> Document:
    status = status_of(site)
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        clock_us, mutes = records.clock_us(database), records.read_mutes(database)
        latest = "alert_id IN (SELECT alert_id FROM alerts ORDER BY end_us DESC LIMIT ?)"
        stored = records.read_alerts(database, latest, _MOST_ALERTS)
        leads = untold_leads({"alerts": stored, "leads": records.read_leads(database)})[:_MOST_LEADS]
        notices, gaps = records.read_notices(database), database.rows("SELECT * FROM gaps")
        first_us = database.fact("covered", [0])[0] * MINUTE_US
    labels = story.device_labels(status["devices"])
    alerts = [_alert_entry(alert, labels, status, mutes, clock_us) for alert in reversed(stored)]
    alerts.sort(key=lambda alert: alert["course"] == "ended")
    recent = [alert for alert in alerts if alert["group"] == "recent"]
    devices: list[Document] = [
        story.device_entry(
            each, labels, _STATES[each["state"]], sum(alert["device"] == each["device"] for alert in recent)
        )
        | {"learns_until_us": each["learns_until_us"]}
        for each in status["devices"]
    ]
    slowed = dict.fromkeys(alert["label"] for alert in alerts if alert["response"] == "slowing")
    return _answer(status, recent) | {
        "name": site.name,
        "warnings": status["problems"],
        "first_us": first_us,
        "last_us": status["last_traffic_us"],
        "traffic_note": "`nosgate watch` is running." * status["is_watched"],
        "gaps": gaps,
        "slowed": ", ".join(slowed) or ("Nothing." if status["is_enforcing"] else None),
        "alerts": alerts,
        "alerts_note": f"This page has the latest {_MOST_ALERTS} alerts of the site. `nosgate status --all` lists them all."
        * (status["alert_count"] > _MOST_ALERTS),
        "incidents": [],
        "leads": [story.lead_entry(lead, labels) for lead in leads],
        "notices": story.notice_entries(notices)[:_MOST_NOTICES],
        "devices": sorted(devices, key=lambda device: (-device["alerts"], device["state"] == "passive")),
        "mutes": [mute | {"text": _capitalised(records.mute_text(mute))} for mute in status["mutes"]],
        "queues": None,
        "assumptions": _assumptions(status),
    }


def _answer(status: Document, recent: list[Document]) -> Document:
    going_on = [alert for alert in recent if alert["course"] != "ended"]
    judged = sum(device["state"] == "judged" for device in status["devices"])
    ended = f" {counted(len(recent) - len(going_on), 'alert')} ended in the last day of traffic." * (
        len(recent) > len(going_on)
    )
    if going_on:
        return {"headline": story.headline_of(going_on), "tone": "bad", "summary": status["verdict"] + ended}
    if recent:
        return {"headline": story.headline_of(recent), "tone": "warn", "summary": f"It is no longer going on.{ended}"}
    if status["problems"]:
        return {"headline": status["verdict"].rstrip("."), "tone": "warn", "summary": ""}
    if not judged:
        return {"headline": "Still learning what is normal", "tone": "warn", "summary": status["verdict"]}
    summary = f"No alert in the last day of traffic, on {counted(judged, 'judged device')}."
    return {"headline": "Nothing is wrong now", "tone": "good", "summary": summary}


def _alert_entry(
    alert: Document, labels: dict[str, str], status: Document, mutes: list[Mute], clock_us: int
) -> Document:
    covering = records.mutes_covering(alert, mutes, clock_us)
    course = "ended" if alert["end_us"] <= clock_us else "cut" if status["has_input_stopped"] else "running"
    group = "muted" if alert["is_muted"] or covering else "recent" if alert["end_us"] > clock_us - DAY_US else "earlier"
    if alert["gate"] == "enforced":
        response = "slowing" if course != "ended" and status["is_enforcing"] else "slowed"
    else:
        response = "muted" if alert["is_muted"] and alert["gate"] is None else _RESPONSES[alert["gate"]]
    fields = records.mute_fields(alert)
    return story.alert_entry(alert, labels, course, response, group) | {
        "mute_id": covering[0].mute_id if covering else None,
        "mute": alert["device"] and fields | {"device": alert["device"]},
        "mute_text": f"this device's {fields['kind']} alerts" + (f" about {fields['peer']}" if fields["peer"] else ""),
    }


def _assumptions(status: Document) -> list[str]:
    return [
        "Normal is what a device did while it learnt. Misbehaviour that was already going on then may have been learnt, "
        "and shows only as a lead.",
        "A device's status counts its alerts of the last day of traffic that are not muted.",
        f"Notifications go to {', '.join(status['receivers'])}."
        if status["receivers"]
        else "No notifications are set up.",
        f"Settings that were given: {describe_settings(status['settings']) or 'none'}.",
    ]


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
