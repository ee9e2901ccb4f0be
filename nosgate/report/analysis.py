"""The report of `analyze`: the page of `nosgate.pages`, filled with one capture."""

import json
from pathlib import Path

import duckdb
import polars as pl

from nosgate.basics.clock import SECOND_US, format_duration
from nosgate.basics.units import counted
from nosgate.judging.gaps import LEAST_GAP_MINUTES
from nosgate.pages import story
from nosgate.pages.details import DeviceTime, Subject, device_details, subject_details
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

# What the page has room for: so many alerts are listed, and the first of them and of the devices can be opened.
_MOST_ALERTS, _MOST_OPENED_ALERTS, _MOST_OPENED_DEVICES = 2000, 200, 300
_SHARE_OF_LEADS = 0.15  # of the connections that it holds
# The warnings of these stages are about the queues alone. All others may undo the verdict, and stand beside it.
_QUEUE_STAGES = ("replay", "metrics")
_LEAST_END_US = 5 * SECOND_US  # a shorter pause at the end of a recording does not show that anything has stopped


@database.retried_with_more_memory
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
        of_queues = [warning for name in _QUEUE_STAGES for warning in stages[name]["warnings"]]
        leads = untold_leads(result)
        overview = _overview(connection, result, leads, of_queues)
        period_us = overview["first_us"], overview["last_us"] or overview["first_us"]
        details = _alert_details(connection, alerts, period_us)
        subjects = [Subject.of_lead(lead) for lead in leads[: story.MOST_LEADS]]
        details |= subject_details(connection, subjects, period_us, _SHARE_OF_LEADS)
        details |= device_details(connection, _device_times(result, overview["incidents"]), period_us)
    write_text(folder / "report.html", report_html(overview, details))


def _overview(
    connection: duckdb.DuckDBPyConnection, result: Document, leads: list[Document], of_queues: list[str]
) -> story.Overview:
    labels = story.device_labels(result["devices"])
    holders = dict(connection.sql("SELECT device_ip, arg_max(device, last_us) FROM flows GROUP BY ALL").fetchall())
    alerts = [
        story.alert_entry(alert, labels, "cut" if _goes_on_at_end(alert, result) else "ended", "recording")
        for alert in result["alerts"]
    ]
    incidents = [_incident(each, holders, labels, result["alerts"]) for each in result["incidents"]]
    warnings = [each for each in dict.fromkeys(result["warnings"]) if each not in (*of_queues, LOG_LIMITS)]
    if missed := sum(each["alert_id"] is None for each in incidents):
        warnings.insert(0, f"{missed:,} of {counted(len(incidents), 'labelled incident')} raised no alert.")
    headline, tone, summary = _verdict(result, alerts, missed, warnings)
    return story.Overview(
        name=result["capture"],
        headline=headline,
        tone=tone,
        summary=summary,
        warnings=warnings,
        # The input's own span includes stray times.
        first_us=max(result["input"]["first_us"], result["start_us"]),
        last_us=min(result["input"]["last_us"], result["end_us"]),
        gaps=connection.execute(database.query_text("select_gaps"), {"least": LEAST_GAP_MINUTES}).pl().to_dicts(),
        facts=_facts(result),
        alerts=alerts[:_MOST_ALERTS],
        alert_count=len(alerts),
        incidents=sorted(incidents, key=lambda each: each["alert_id"] is not None),
        leads=story.lead_entries(leads, labels),
        lead_count=len(leads),
        notices=story.notice_entries(result["notices"]),
        notice_count=len(result["notices"]),
        devices=[
            story.device_entry(each, labels, each["alerts"])
            | {key: each[key] for key in ("bytes_sent", "bytes_received")}
            for each in result["devices"]
        ],
        mutes=[],
        queues=queues(result, of_queues),
        assumptions=assumptions(result),
    )


def _verdict(result: Document, alerts: list[Document], missed: int, warnings: list[str]) -> tuple[str, str, str]:
    """The headline, its tone and the sentences under it."""
    if alerts:
        return story.headline_of(alerts), "bad", result["verdict"]
    judged_s = [device["judged_s"] for device in result["devices"] if device["state"] == "judged"]
    if not judged_s:
        return "No device could be fully judged", "warn", result["verdict"]
    headline = f"No alerts on {counted(len(judged_s), 'judged device')}"
    recorded = format_duration((result["end_us"] - result["start_us"]) / SECOND_US)
    summary = (
        f"{result['verdict']} Of the {recorded} recorded, up to {format_duration(max(judged_s))} were judged against the "
        "devices' own habits. An infection that was already there while they learnt shows only among the leads."
    )
    if missed:
        return f"{headline}, but a labelled incident was missed", "warn", summary
    return headline, "warn" if warnings or result["has_caveat"] else "good", summary


def _facts(result: Document) -> dict[str, str]:
    facts = {}
    if result["baseline"] and any(device["state"] == "judged" for device in result["devices"]):
        facts["Baseline"] = "A device that is in the baseline learnt its habits there."
    if LOG_LIMITS in result["warnings"]:
        facts["Flow log"] = "A log has only each connection's totals, so rates and times within one are estimates."
    return facts


def _goes_on_at_end(alert: Document, result: Document) -> bool:
    """The alert is still open, and its behaviour was seen so lately that it cannot be said to have stopped."""
    pause_us, length_us = result["end_us"] - alert["last_us"], alert["last_us"] - alert["began_us"]
    return bool(alert["end_us"] >= result["end_us"] and pause_us <= max(_LEAST_END_US, length_us // 4))


def _incident(incident: Document, holders: dict[str, str], labels: dict[str, str], alerts: list[Document]) -> Document:
    """It is found if its device has an alert whose behaviour overlaps it."""
    device = holders.get(incident["address"])
    own = (each for each in alerts if incident["address"] == each["device_ip"] or (device and each["device"] == device))
    found = (each for each in own if each["began_us"] < incident["end_us"] and incident["start_us"] <= each["last_us"])
    first = next(found, {})
    about = {"device": device if device in labels else None, "label": labels.get(device or "", incident["address"])}
    answer = {"alert_id": first.get("alert_id"), "reported_us": first.get("start_us")}
    return {key: incident[key] for key in ("start_us", "end_us")} | about | answer


def _alert_details(
    connection: duckdb.DuckDBPyConnection, alerts: pl.DataFrame, period_us: tuple[int, int]
) -> dict[str, Document]:
    opened = alerts.drop_nulls("device").head(_MOST_OPENED_ALERTS).to_dicts()
    curves = [json.loads(alert["evidence"] or "null") for alert in opened]
    subjects = list(map(Subject.of_alert, opened, curves))
    details = subject_details(connection, subjects, period_us, 1 - _SHARE_OF_LEADS)
    return {each.key: details[each.key] | {"curve": curve} for each, curve in zip(subjects, curves, strict=True)}


def _device_times(result: Document, incidents: list[Document]) -> list[DeviceTime]:
    times = {
        device["device"]: DeviceTime(device["device"], None, device["judged_from_us"], [])
        for device in result["devices"][:_MOST_OPENED_DEVICES]
    }
    spans_us = [(each["device"], each["began_us"], each["last_us"]) for each in result["alerts"]]
    spans_us += [(each["device"], each["start_us"], each["end_us"]) for each in incidents]
    for device, first_us, last_us in spans_us:
        if device in times:
            times[device].unusual_us.append((first_us, last_us))
    return list(times.values())
