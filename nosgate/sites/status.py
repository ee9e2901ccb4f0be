"""How a site is doing. What is going on is judged by the traffic's clock, and whether traffic still comes by the machine's."""

import statistics

from nosgate.basics.clock import DAY_US, HOUR_US, MINUTE_US, SECOND_US, format_duration, machine_us
from nosgate.basics.units import counted
from nosgate.sites import records
from nosgate.sites.failures import failure_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

# Even an idle home sends something within minutes, and `watch` reports every few seconds.
_MOST_SILENCE_US, _MOST_PULSE_PAUSE_US = 10 * MINUTE_US, 2 * MINUTE_US
_MOST_DIGEST_WAIT_US = 15 * MINUTE_US  # in a storm, `watch` holds messages back for ten
_RECENT_IMPORTS = 5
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
        running = [alert for alert in shown if alert["end_us"] > clock_us]
        relearning = set(database.values("SELECT device FROM relearning"))
        stop = _problem_of_input(database, pulse, is_watched, now_us)
        status: Document = {
            "site": site.name,
            "problems": [*filter(None, [stop]), *_other_problems(database, is_watched, now_us)],
            "has_input_stopped": stop is not None,
            "last_traffic_us": pulse.get("newest_us"),
            "is_watched": is_watched,
            "is_enforcing": is_watched and pulse.get("is_enforcing", False),
            "running_alerts": running,
            "gated": [alert["device_ip"] for alert in running if is_watched and alert["gate"] == "enforced"],
            "ended_alerts": [alert for alert in shown if since_us < alert["end_us"] <= clock_us],
            "earlier_alerts": [alert for alert in shown if alert["end_us"] <= since_us],
            "muted_alert_count": hidden_count,
            "alert_count": database.values("SELECT count(*) FROM alerts")[0],
            "notices": [each for each in records.read_notices(database) if _is_recent(each, since_us)],
            "lead_count": database.values("SELECT count(*) FROM leads")[0],
            "gaps": database.rows("SELECT * FROM gaps WHERE end_us > ?", since_us),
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


def _verdict(status: Document) -> str:
    if running := len(status["running_alerts"]):
        if status["has_input_stopped"]:
            return f"{counted(running, 'alert')} had not ended when the traffic stopped."
        return f"{counted(running, 'alert')} {'is' if running == 1 else 'are'} going on."
    if status["last_traffic_us"] is None and status["is_watched"]:
        return "Watching is starting."
    if status["problems"]:
        return "nosgate itself needs attention."
    if not any(device["state"] == "judged" for device in status["devices"]):
        return (
            "No device is judged against its own habits yet. Only what is abnormal for any device can raise an alert."
        )
    return "Nothing is wrong now."


def _other_problems(database: SiteDatabase, is_watched: bool, now_us: int) -> list[str]:
    problems = []
    if is_watched and (fault := database.fact("pulse", {}).get("enforcement_fault")):
        problems.append(f"Gates are not enforced, and `watch` keeps trying. {fault}")
    if failure := failure_of(database.site):
        cause = failure[1] or "It was stopped, or the disk was full."
        problems.append(f"The latest import failed {_ago(failure[0], now_us)} ago. {cause}")
    for row in database.rows(
        """SELECT service, is_failing, count(alert_id) AS owed, min(queued_us) AS since_us
        FROM receivers LEFT JOIN outbox USING (receiver) GROUP BY receiver"""
    ):
        is_overdue = row["owed"] and now_us - row["since_us"] > (_MOST_DIGEST_WAIT_US if is_watched else 0)
        if row["owed"] and (row["is_failing"] or is_overdue):
            problems.append(
                f"{counted(row['owed'], 'alert')} could not be sent to {row['service']} yet. `nosgate notify` tries again."
            )
        elif row["is_failing"]:
            problems.append(f"The last message to {row['service']} failed. `nosgate notify --test` tries it again.")
    return problems


def _problem_of_input(database: SiteDatabase, pulse: Document, is_watched: bool, now_us: int) -> str | None:
    if (newest_us := pulse.get("newest_us")) is None:
        return "No traffic has been judged yet." + " The first start takes about a minute." * is_watched
    silence = _ago(newest_us, now_us)
    if pulse["is_stream"] and not is_watched:
        return f"`watch` is not running, so nothing is being judged. The last traffic is {silence} old."
    if is_watched and pulse["is_stream"] and now_us - pulse["at_us"] > _MOST_PULSE_PAUSE_US:
        return (
            f"`watch` has stored nothing for {_ago(pulse['at_us'], now_us)}. Check its log, and that the disk has room."
        )
    if is_watched and now_us - newest_us > _MOST_SILENCE_US:
        return f"`watch` is running, but its last traffic is {silence} old. Check the capture that feeds it."
    if not is_watched and now_us - newest_us > _overdue_after_us(database):
        return f"No new traffic has been added: the last is {silence} old. Check the job that feeds this site."
    if newest_us - now_us > DAY_US:
        return f"The traffic is dated {_ago(now_us, newest_us)} ahead of this machine. Check both clocks."
    return None


def _overdue_after_us(database: SiteDatabase) -> int:
    """How long until the next import is overdue: the time that one usually covers (at most a day), plus a margin."""
    spans_us = database.values(
        "SELECT last_us - first_us FROM imports WHERE last_us IS NOT NULL ORDER BY import_id DESC LIMIT ?",
        _RECENT_IMPORTS,
    )
    usual_us = min(DAY_US, int(statistics.median(spans_us or [0])))
    return usual_us + min(usual_us, 2 * HOUR_US) + HOUR_US


def _ago(then_us: int, now_us: int) -> str:
    return format_duration(max(1, round((now_us - then_us) / SECOND_US)))
