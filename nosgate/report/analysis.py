"""The report of `analyze`: the page of `nosgate.pages`, filled with one capture."""

import json
from pathlib import Path

import polars as pl

from nosgate.basics.clock import SECOND_US
from nosgate.basics.units import counted
from nosgate.judging.gaps import LEAST_GAP_MINUTES
from nosgate.pages import story
from nosgate.pages.details import Behaviour, DeviceTime, behaviour_details, device_details
from nosgate.pages.shell import report_html
from nosgate.report.background import assumptions, queues
from nosgate.report.wording import untold_leads
from nosgate.response.eve import eve_line
from nosgate.stages.corpus import LOG_LIMITS
from nosgate.store import database
from nosgate.store.export import export
from nosgate.store.files import Document, write_text
from nosgate.store.parquet import read_table
from nosgate.store.partition import Partition

# What the page has room for: all of these are listed, and the first of them can be opened.
_MOST_ALERTS, _MOST_LEADS, _MOST_NOTICES = 2000, 30, 500
_MOST_OPENED_ALERTS, _MOST_OPENED_DEVICES = 200, 300
_SHARE_OF_LEADS = 0.15  # of the connections that it holds
_STATES = {
    "no alert": "judged",
    "still learning": "learning",
    "not judged": "silent",
    "makes no calls": "passive",
    "allowed": "allowed",
}
# The warnings of these stages are about the queues alone. All others may undo the verdict, and stand beside it.
_QUEUE_STAGES = ("replay", "metrics")


def write_analysis(partition: Partition, result: Document, folder: Path) -> None:
    """`report.html`, and the alerts as `alerts.csv` and `alerts.eve.json`."""
    paths, stages = partition.published_tables(), (partition.published() or {})["stages"]
    alerts = pl.DataFrame(read_table(paths["alerts"]))
    folder.mkdir(parents=True, exist_ok=True)
    exported = alerts.drop("evidence").with_columns(start_utc=pl.from_epoch("start_us", "us"))
    export(exported.to_arrow(), folder / "alerts.csv")
    write_text(folder / "alerts.eve.json", "".join(eve_line(alert) + "\n" for alert in result["alerts"]))

    with database.connect(folder) as connection:
        database.add_stored(connection, {name: paths[name] for name in ("progress", "connections", "devices", "flows")})
        connection.execute(f"CREATE VIEW traffic AS {database.query_text('view_capture_traffic')}")
        holders = dict(connection.sql("SELECT device_ip, arg_max(device, last_us) FROM flows GROUP BY ALL").fetchall())
        gaps = connection.sql(database.query_text("select_gaps"), params={"least": LEAST_GAP_MINUTES}).pl().to_dicts()
        of_queues = [warning for name in _QUEUE_STAGES for warning in stages[name]["warnings"]]
        overview = _overview(result, holders, of_queues) | {"gaps": gaps}
        period_us = result["input"]["first_us"], result["input"]["last_us"]
        period_us = max(period_us[0], result["start_us"]), min(period_us[1], result["end_us"])  # without stray times
        overview |= {"first_us": period_us[0], "last_us": period_us[1]}

        opened = alerts.filter(pl.col("device").is_not_null()).head(_MOST_OPENED_ALERTS).to_dicts()
        curves = {alert["alert_id"]: json.loads(alert["evidence"] or "null") for alert in opened}
        behaviours = [Behaviour.of_alert(alert, curves[alert["alert_id"]]) for alert in opened]
        leads = list(map(Behaviour.of_lead, untold_leads(result)[:_MOST_LEADS]))
        details = behaviour_details(connection, behaviours, period_us, 1 - _SHARE_OF_LEADS)
        details |= behaviour_details(connection, leads, period_us, _SHARE_OF_LEADS)
        for alert_id, curve in curves.items():
            details[f"alert/{alert_id}"]["curve"] = curve
        details |= device_details(connection, _device_times(result, overview["incidents"]), period_us)
    write_text(folder / "report.html", report_html(overview, details))


def _overview(result: Document, holders: dict[str, str], of_queues: list[str]) -> Document:
    labels = story.device_labels(result["devices"])
    alerts = [
        story.alert_entry(alert, labels, "cut" if _goes_on_at_end(alert, result) else "ended", "recording")
        for alert in result["alerts"]
    ]
    devices = [
        story.device_entry(each, labels, _STATES[each["state"]], each["alerts"])
        | {key: each[key] for key in ("bytes_sent", "bytes_received")}
        for each in result["devices"]
    ]
    incidents = [_incident(each, holders, labels, result["alerts"]) for each in result["incidents"]]
    missed = sum(each["alert_id"] is None for each in incidents)
    warnings = [each for each in dict.fromkeys(result["warnings"]) if each not in of_queues and each != LOG_LIMITS]
    warnings = [f"{missed:,} of {counted(len(incidents), 'labelled incident')} raised no alert."] * bool(
        missed
    ) + warnings
    judged = sum(device["state"] == "judged" for device in devices)
    quiet = f"No alerts on {counted(judged, 'judged device')}" if judged else "No device could be fully judged"
    is_sure = judged and not warnings and not result["has_caveat"]
    return {
        "name": result["capture"],
        "headline": story.headline_of(alerts)
        if alerts
        else quiet + ", but a labelled incident was missed" * bool(missed and judged),
        "tone": "bad" if alerts else "good" if is_sure else "warn",
        "summary": result["verdict"],
        "warnings": warnings,
        "alerts": alerts[:_MOST_ALERTS],
        "alerts_note": f"These are the first {_MOST_ALERTS:,}. The file alerts.csv beside this page has them all."
        * (len(alerts) > _MOST_ALERTS),
        "incidents": sorted(incidents, key=lambda each: each["alert_id"] is not None),
        "traffic_note": "What is normal was learnt from the baseline." if result["baseline"] else "",
        "leads": [story.lead_entry(lead, labels) for lead in untold_leads(result)[:_MOST_LEADS]],
        "notices": story.notice_entries(result["notices"])[:_MOST_NOTICES],
        "devices": devices,
        "mutes": [],
        "queues": queues(result, of_queues),
        "assumptions": assumptions(result),
    }


def _goes_on_at_end(alert: Document, result: Document) -> bool:
    """The alert is still open, and its behaviour was seen so lately that it cannot be said to have stopped."""
    pause_us = result["end_us"] - alert["last_us"]
    return bool(
        alert["end_us"] >= result["end_us"]
        and pause_us <= max(5 * SECOND_US, (alert["last_us"] - alert["began_us"]) // 4)
    )


def _incident(incident: Document, holders: dict[str, str], labels: dict[str, str], alerts: list[Document]) -> Document:
    """It is found if its device has an alert whose behaviour overlaps it."""
    device = holders.get(incident["address"])
    own = (each for each in alerts if incident["address"] == each["device_ip"] or (device and each["device"] == device))
    found = (
        each["alert_id"]
        for each in own
        if each["began_us"] < incident["end_us"] and incident["start_us"] <= each["last_us"]
    )
    about = {"device": device if device in labels else None, "label": labels.get(device or "", incident["address"])}
    return {key: incident[key] for key in ("start_us", "end_us")} | about | {"alert_id": next(found, None)}


def _device_times(result: Document, incidents: list[Document]) -> list[DeviceTime]:
    unusual_us = [(each["device"], each["began_us"], each["last_us"]) for each in result["alerts"]]
    unusual_us += [(each["device"], each["start_us"], each["end_us"]) for each in incidents]
    return [
        DeviceTime(
            device["device"], device["judged_from_us"], [(a, b) for own, a, b in unusual_us if own == device["device"]]
        )
        for device in result["devices"][:_MOST_OPENED_DEVICES]
    ]
