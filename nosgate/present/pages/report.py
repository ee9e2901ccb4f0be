"""The report of `analyze`: the page, filled with one capture, and its alerts as CSV and EVE JSON."""

import itertools
from collections import Counter
from pathlib import Path

import duckdb
import polars as pl

from nosgate.basics.clock import DAY_US, format_duration, format_time
from nosgate.basics.units import counted
from nosgate.model.leads import lesser_leads, untold_leads
from nosgate.present.eve import eve_line
from nosgate.present.pages import story
from nosgate.present.pages.background import assumptions, queues
from nosgate.present.pages.details import DeviceTime, Subject, device_details, subject_details
from nosgate.present.pages.shell import design_version, report_html
from nosgate.read.peer_databases import PeerDatabases
from nosgate.review.analysis import Analysis
from nosgate.review.verdict import Tone, device_labels
from nosgate.stages.plan import code_version
from nosgate.store import database
from nosgate.store.export import export
from nosgate.store.files import Document, hash_of, write_text
from nosgate.store.parquet import read_table
from nosgate.store.partition import Partition

_FILES = {"report": "report.html", "alerts_csv": "alerts.csv", "alerts_eve": "alerts.eve.json"}
# What the page has room for: so many alerts are listed, and the first of them and of the devices can be opened.
_MOST_ALERTS, _MOST_OPENED_ALERTS, _MOST_OPENED_DEVICES = 2000, 200, 300
_SHARE_OF_LEADS = 0.15  # of the connections that it holds
_CHARTED_GAP_US = 60 * DAY_US  # beside a longer one, a day's traffic is a few points


def write_report(partition: Partition, analysis: Analysis) -> dict[str, str]:
    """Unless it is up to date. Returns the paths of its files."""
    databases = (partition.published() or {}).get("source", {}).get("databases")
    folder, stamp = partition.report_folder, hash_of([analysis.document(), databases, code_version(), design_version()])
    is_whole = all((folder / name).exists() for name in (*_FILES.values(), ".stamp"))
    if not is_whole or (folder / ".stamp").read_text() != stamp:
        _write(partition.published_tables(), analysis, folder)
        write_text(folder / ".stamp", stamp)
    return {key: str(folder / name) for key, name in _FILES.items()}


@database.retried_with_more_memory
def _write(paths: dict[str, Path], analysis: Analysis, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    alerts = pl.DataFrame(read_table(paths["alerts"])).drop("evidence")
    export(alerts.with_columns(start_utc=pl.from_epoch("start_us", "us")).to_arrow(), folder / _FILES["alerts_csv"])
    write_text(folder / _FILES["alerts_eve"], "".join(eve_line(alert) + "\n" for alert in analysis.alerts))
    overview = _overview(analysis)
    with database.connect(folder) as connection:
        database.add_views(connection, database.stored({name: paths[name] for name in database.OF_A_CAPTURE}))
        details = _details(connection, analysis, (overview["first_us"], overview["last_us"] or overview["first_us"]))
    write_text(folder / _FILES["report"], report_html(overview, details))


def _overview(analysis: Analysis) -> story.Overview:
    labels, alerted = device_labels(analysis.devices), Counter(alert.device for alert in analysis.alerts)
    leads = lesser_leads(analysis.leads, analysis.alerts)
    suspects = analysis.suspects
    chapters = {id(each.member): each for case in analysis.cases for each in case.chapters}
    missed = sum(each.alert_id is None for each in analysis.incidents)
    of_labels = [f"{missed:,} of {counted(len(analysis.incidents), 'labelled incident')} raised no alert."] * bool(
        missed
    )
    headline, tone = _headline(analysis, missed)
    return story.Overview(
        name=analysis.capture,
        headline=headline,
        tone=tone,
        summary=analysis.verdict.text + _what_silence_means(analysis),
        warnings=of_labels + analysis.warnings,
        first_us=analysis.input["first_us"],
        last_us=analysis.input["last_us"],
        gaps=list(map(vars, analysis.gaps)),
        facts=_facts(analysis),
        alerts=[
            story.alert_entry(alert, chapters[id(alert)], labels, "recording")
            for alert in analysis.alerts[:_MOST_ALERTS]
        ],
        alert_count=len(analysis.alerts),
        incidents=[
            vars(each)
            | {
                "device": each.device if each.device in labels else None,
                "label": labels.get(each.device or "", each.address),
            }
            for each in sorted(analysis.incidents, key=lambda each: each.alert_id is not None)
        ],
        suspects=[story.suspect_entry(each, chapters[id(each)], labels) for each in suspects],
        preludes=story.prelude_entries(analysis.cases),
        leads=story.lead_entries(leads, labels),
        lead_count=len(leads),
        notices=story.notice_entries(analysis.notices),
        notice_count=len(analysis.notices),
        devices=[story.device_entry(each, labels, alerted[each.device], suspects) for each in analysis.devices],
        mutes=[],
        queues=queues(analysis.queues, has_labels=bool(analysis.incidents)) if analysis.queues else None,
        assumptions=assumptions(analysis),
    )


def _headline(analysis: Analysis, missed: int) -> tuple[str, Tone]:
    verdict = analysis.verdict
    if missed and not analysis.alerts and analysis.judged_device_days:
        return f"{verdict.headline}, but a labelled incident was missed", "warn"
    return verdict.headline, "warn" if analysis.warnings and verdict.tone == "good" else verdict.tone


def _what_silence_means(analysis: Analysis) -> str:
    if analysis.alerts or not analysis.judged_device_days:
        return ""
    recorded = format_duration(analysis.recorded_s)
    judged = format_duration(max(device.judged_s for device in analysis.devices))
    return (
        f" Of the {recorded} recorded, up to {judged} were judged against the devices' own habits. An infection that "
        "was already there while they learnt shows only as a suspect or among the leads."
    )


def _facts(analysis: Analysis) -> dict[str, str]:
    facts = {}
    if analysis.baseline and analysis.judged_device_days:
        facts["Baseline"] = "A device that is in the baseline learnt its habits there."
    if analysis.is_log:
        facts["Flow log"] = "A log has only each connection's totals, so rates and times within one are estimates."
    if (charted_us := _charted_us(analysis)) != (analysis.input["first_us"], analysis.input["last_us"]):
        first, last = map(format_time, charted_us)
        facts["Charts"] = f"Those of devices show the longest recording, from {first} to {last} UTC. All were judged."
    return facts


def _details(
    connection: duckdb.DuckDBPyConnection, analysis: Analysis, period_us: tuple[int, int]
) -> dict[str, Document]:
    alerts = [alert for alert in analysis.alerts if alert.device][:_MOST_OPENED_ALERTS]
    subjects = list(map(Subject.of_alert, alerts))
    details = subject_details(connection, subjects, period_us, 1 - _SHARE_OF_LEADS)
    for subject, alert in zip(subjects, alerts, strict=True):
        details[subject.key]["curve"] = alert.evidence
    leads = untold_leads(analysis.leads, analysis.alerts)[: len(analysis.suspects) + story.MOST_LEADS]
    details |= subject_details(connection, list(map(Subject.of_lead, leads)), period_us, _SHARE_OF_LEADS)
    times = {each.device: DeviceTime.of(each, []) for each in analysis.devices[:_MOST_OPENED_DEVICES]}
    spans_us = [(each.device, each.began_us, each.last_us) for each in analysis.alerts]
    for device, first_us, last_us in (
        *spans_us,
        *((each.device, each.start_us, each.end_us) for each in analysis.incidents),
    ):
        if device in times:
            times[device].unusual_us.append((first_us, last_us))
    databases = PeerDatabases(analysis.settings.get("peers.databases", ()))
    return details | device_details(connection, list(times.values()), _charted_us(analysis), databases)


def _charted_us(analysis: Analysis) -> tuple[int, int]:
    """What the devices' charts show: all of it, or the longest of several recordings that lie months apart."""
    gaps = sorted((gap.start_us, gap.end_us) for gap in analysis.gaps if gap.end_us - gap.start_us > _CHARTED_GAP_US)
    edges_us = [analysis.input["first_us"], *itertools.chain(*gaps), analysis.input["last_us"]]
    return max(zip(edges_us[::2], edges_us[1::2], strict=True), key=lambda span_us: span_us[1] - span_us[0])
