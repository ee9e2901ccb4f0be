"""How a site is doing. What is going on is judged by the traffic's clock."""

from collections import Counter

from nosgate.basics.clock import DAY_US, HOUR_US, SECOND_US, format_duration, machine_us
from nosgate.basics.units import counted
from nosgate.sites import account, records
from nosgate.sites.account import RecentLoss
from nosgate.sites.logbook import read_notes
from nosgate.sites.troubles import INPUT, loss_text, losses_summary, troubles_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

ALL_IS_WELL = "Nothing is wrong now."
DEVICE_STATES = ("judged", "learning", "silent", "allowed", "passive")


def status_of(site: Site, now_us: int | None = None, lists_all: bool = False) -> Document:
    """With `lists_all`, `earlier_alerts` lists those from before the last day too."""
    now_us, is_watched = now_us or machine_us(), site.is_watched
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        pulse, clock_us = database.fact("pulse", {}), records.clock_us(database)
        since_us, mutes = clock_us - DAY_US, records.read_mutes(database)
        alerts = records.read_alerts(database, "end_us > ?", 0 if lists_all else since_us)
        shown = [alert for alert in alerts if not (alert["is_muted"] or records.is_covered(alert, mutes, clock_us))]
        hidden_count = sum(alert["end_us"] > since_us for alert in alerts) - sum(
            each["end_us"] > since_us for each in shown
        )
        running = [alert for alert in shown if records.is_running(alert, clock_us)]
        relearning = set(database.values("SELECT device FROM relearning"))
        troubles = troubles_of(database, now_us, read_notes(site).faults if is_watched else None)
        status: Document = {
            "site": site.name,
            "problems": [trouble.text for trouble in troubles],
            "troubles": [trouble._asdict() | {"headline": trouble.headline} for trouble in troubles],
            "has_input_stopped": any(trouble.kind == INPUT for trouble in troubles),
            "account": account.totals(database),
            "unjudged": _unjudged_by_reason(database),
            "losses": [loss._asdict() for loss in account.recent_losses(database)],
            "last_traffic_us": pulse.get("newest_us"),
            "is_watched": is_watched,
            "is_enforcing": is_watched and pulse.get("is_enforcing", False),
            "running_alerts": running,
            "gated": [alert["device_ip"] for alert in running if is_watched and alert["gate"] == "enforced"],
            "ended_alerts": [alert for alert in shown if since_us < alert["end_us"] and alert not in running],
            "earlier_alerts": [alert for alert in shown if alert["end_us"] <= since_us],
            "muted_alert_count": hidden_count,
            "alert_count": database.values("SELECT count(*) FROM alerts")[0],
            "notices": [each for each in records.read_notices(database) if _is_recent(each, since_us)],
            "lead_count": database.values("SELECT count(*) FROM leads")[0],
            # One that ends after the site's present leads up to traffic that a wrong clock has dated.
            "gaps": database.rows("SELECT * FROM gaps WHERE end_us > ? AND end_us <= ?", since_us, clock_us + HOUR_US),
            "is_clock_ahead": (pulse.get("newest_us") or 0) > now_us + HOUR_US,
            "devices": [_device(row, clock_us, relearning) for row in records.read_devices(database)],
            "mutes": [mute for mute in records.read_listed_mutes(database) if not mute["has_ended"]],
            "receivers": database.values("SELECT service FROM receivers ORDER BY service"),
            "settings": database.fact("settings", {}),
        }
    status["gated"] = list(dict.fromkeys(status["gated"]))
    return {"verdict": _verdict(status), "is_healthy": not status["problems"]} | status


def _is_recent(notice: Document, since_us: int) -> bool:
    is_still_silent = notice["kind"] == "silent" and notice["end_us"] is None
    return bool(is_still_silent or (notice["end_us"] or notice["start_us"]) > since_us)


def _device(row: Document, clock_us: int, relearning: set[str]) -> Document:
    until_us = None if row["device"] in relearning else row["learns_until_us"]
    if row["is_allowed"]:
        state = "allowed"
    elif not row["makes_calls"]:
        state = "passive"
    elif until_us is None or until_us > clock_us:
        state = "learning"
    else:
        state = "judged" if row["judged_s"] else "silent"
    keys = ("device", "device_ip", "device_name", "vendor", "first_us", "last_us")
    times = {
        "learns_from_us": row["relearnt_us"] or row["first_us"],
        "learns_until_us": until_us,
        "judged_from_us": until_us if state == "judged" else None,
        "judged_s": row["judged_s"] if state == "judged" else 0,
    }
    return {key: row[key] for key in keys} | {"state": state} | times


def _unjudged_by_reason(database: SiteDatabase) -> list[Document]:
    """Since the account began, the largest first."""
    sums: dict[str, Document] = {}
    for row in account.read_unjudged(database):
        total = sums.setdefault(row["reason"], row | {"records": 0})
        total["records"] += row["records"]
        total["first_us"] = min(total["first_us"], row["first_us"])
        total["last_us"] = max(total["last_us"], row["last_us"])
    return sorted(sums.values(), key=lambda total: -total["records"])


def lesser_loss_texts(status: Document) -> list[str]:
    """Of the losses that are no trouble."""
    return [loss_text(RecentLoss(**loss)) for loss in status["losses"] if not loss["is_much"]]


def attention_text(troubles: list[Document]) -> str:
    return f"nosgate itself needs attention: {troubles[0]['headline']}." if troubles else ""


def is_starting(status: Document) -> bool:
    has_fault = any(trouble["is_worth_a_message"] for trouble in status["troubles"])
    return status["last_traffic_us"] is None and status["is_watched"] and not has_fault


def troubles_of_import(status: Document) -> list[Document]:
    """That its files are old is no news to whoever imports them."""
    return [trouble for trouble in status["troubles"] if trouble["kind"] != INPUT or trouble["is_worth_a_message"]]


def import_verdict(status: Document, new_alerts: int) -> str:
    found = f"{counted(new_alerts, 'new alert')}." if new_alerts else "No new alert."
    return _joined(found, attention_text(troubles_of_import(status)), _losses_text(status))


def _verdict(status: Document) -> str:
    if is_starting(status):
        return "Watching is starting."
    attention, losses = attention_text(status["troubles"]), _losses_text(status)
    if running := len(status["running_alerts"]):
        if status["has_input_stopped"]:
            return _joined(f"{counted(running, 'alert')} had not ended when the traffic stopped.", attention, losses)
        return _joined(f"{counted(running, 'alert')} {'is' if running == 1 else 'are'} going on.", attention, losses)
    if attention:
        return _joined(attention, losses)
    doubts = _joined(losses, _times_text(status), _learning_text(status))
    if not any(device["state"] == "judged" for device in status["devices"]):
        return doubts
    return f"No alert is going on. {doubts}" if doubts else ALL_IS_WELL


def _losses_text(status: Document) -> str:
    losses = [RecentLoss(**loss) for loss in status["losses"]]
    return f"Some traffic was not judged: {losses_summary(losses)}." if losses else ""


def _times_text(status: Document) -> str:
    missing_s = sum(gap["end_us"] - gap["start_us"] for gap in status["gaps"]) / SECOND_US
    return _joined(
        f"No traffic was given for {format_duration(missing_s)}, so that time was not judged." if missing_s else "",
        "The traffic is dated ahead of this machine, so check both clocks." if status["is_clock_ahead"] else "",
    )


def _learning_text(status: Document) -> str:
    states = Counter(device["state"] for device in status["devices"])
    if not states["judged"]:
        return (
            "No device is judged against its own habits yet. Only what is abnormal for any device can raise an alert."
        )
    if learning := states["learning"]:
        devices = f"{counted(learning, 'device')} {'is' if learning == 1 else 'are'}"
        return f"{devices} still learning, and checked only for what is abnormal for any device."
    return ""


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
