"""What `analyze` prints: the verdict first, and then what bears on it."""

import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

from nosgate.basics.addresses import halves
from nosgate.basics.clock import format_time, local_time
from nosgate.basics.units import counted, format_bits_per_s, format_bytes
from nosgate.cli.common import describe_buffer, input_text, print_detection_metrics, print_queue_metrics
from nosgate.cli.status import SUSPECTS, devices_text, print_cases, print_not_judged, print_wrapped
from nosgate.cli.terminal import print_table, printable
from nosgate.model.alerts import Alert
from nosgate.model.leads import Lead, lesser_leads
from nosgate.model.stories import COURSE_WORDS, START_WORDS, Case
from nosgate.paper.detectors import acting_quantile
from nosgate.present.wording import chapter_times
from nosgate.review.analysis import Analysis, QueueFigures

if TYPE_CHECKING:
    from nosgate.commands.sites import Addition

_MOST_LINES, _MOST_LEADS, _MOST_NOTICES = 40, 5, 10
_MOST_CASES, _LEAST_CHAPTERS = 20, 10
_WHAT = {"prelude": "before it", "alert": "alert", "suspect": "suspect"}
_MOST_LETTERS = 32  # of a name or a vendor, so that the table still fits a terminal


def print_capture(analysis: Analysis, report: str, data_flag: str, is_verbose: bool) -> None:
    def query(table: str) -> str:
        own = analysis.capture.replace("'", "''")
        return printable(f"nosgate sql{data_flag} " + _quoted(f"FROM corpus.{table} WHERE capture = '{own}'"))

    print(printable(analysis.verdict.text))
    _print_cases([case for case in analysis.cases if case.alerts], query("alerts"))
    if incidents := analysis.incidents:
        found = sum(each.alert_id is not None for each in incidents)
        print(f"\nAgainst {counted(len(incidents), 'labelled incident')}: {found:,} raised an alert.")
    if suspected := [case for case in analysis.cases if not case.alerts]:
        print(f"\n{SUSPECTS}", end="")
        _print_cases(suspected, query("leads"))
    _print_leads(analysis.leads, analysis.alerts, query("leads"))
    if analysis.notices:
        print("\nNotices: changes in the network. They are no alerts.")
        for notice in analysis.notices[:_MOST_NOTICES]:
            print(f"  {format_time(notice.start_us)} UTC  {printable(notice.reason)}")
        _print_more(len(analysis.notices) - _MOST_NOTICES, query("notices"))
    _print_devices(analysis, query("devices"), is_verbose)
    if analysis.queues:
        _print_queues(analysis, analysis.queues)
    print(f"\n{printable(analysis.capture)}: {input_text(analysis.input, analysis.recorded_s)}")
    if left_out := ", ".join(f"{each.records:,} {each.reason}" for each in analysis.unjudged):
        print_wrapped(f"Left out: {left_out}.")
    print(f"Local networks: {', '.join(analysis.local_networks)}")
    if is_verbose and (rate := analysis.alerts_per_device_day) is not None:
        print(
            f"In the {analysis.judged_device_days:.3g} device-days that were judged: {rate:.3g} alerts for each device and day"
        )
    print(f"The report, with the alerts as CSV and EVE JSON beside it:\n  {printable(report)}")


def print_import(addition: "Addition", data_flag: str) -> None:
    site, status, alerts = addition.site, addition.status, addition.alerts
    print_wrapped(addition.verdict.text, hang="")
    for trouble in status.troubles_of_import:
        print_wrapped(f"! {trouble.text}")
    for text in status.lesser_loss_texts:
        print_wrapped(f"- {text}")
    sections = {
        counted(sum(not alert.is_muted for alert in alerts), "new alert"): status.cases_of(alerts),
        "Earlier alerts that went on": status.cases_of(addition.continued_alerts),
        SUSPECTS: status.cases_of([], status.suspects),
    }
    print_cases(site, sections, _MOST_CASES, _MOST_LINES, [*alerts, *addition.continued_alerts])
    told = {alert.alert_id for case in status.cases for alert in case.alerts}
    if muted := [alert for alert in alerts if alert.alert_id not in told]:
        print(f"\n{counted(len(muted), 'new alert')}, muted")
        for alert in muted[-_MOST_LINES:]:
            print_wrapped(f"#{alert.alert_id} {local_time(alert.began_us)}, muted  {alert.reason}", "  ")
    if addition.import_id:
        _print_leads(addition.leads, [*alerts, *addition.continued_alerts], f'nosgate sql{data_flag} "FROM site.leads"')
    print(
        f"\n{printable(site)}: {input_text(addition.input) if addition.input and addition.new_rows else 'no new traffic'}"
    )
    others = {"had been added before": addition.files.known, "held nothing to add": addition.files.passed_over}
    for remark in [
        *(f"{counted(count, 'file')} {what}." for what, count in others.items() if count),
        *addition.remarks,
    ]:
        print_wrapped(remark)
    if addition.import_id:
        print_wrapped(f"Devices: {devices_text(status.devices)}")
        print(f"How the site is doing: {printable(site.command('status'))}")


def _print_cases(cases: Sequence[Case], command: str) -> None:
    for case in (shown := cases[:_MOST_CASES]):
        print(f"\n{printable(case.headline)}")
        for remark in filter(None, [START_WORDS[case.opening.start], COURSE_WORDS[case.course]]):
            print(f"  It was {remark}.")
        chapters = case.excerpt(max(_LEAST_CHAPTERS, _MOST_LINES // len(shown)))
        rows = [
            {
                "what": _WHAT[each.what],
                **chapter_times(each),
                "gated": getattr(each.member, "level", None),
                "why": each.reason,
            }
            for each in chapters
        ]
        headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
        print_table(headings, [[row[heading] for heading in headings] for row in rows], "llr", "  ")
        _print_more(len(case.chapters) - len(chapters), command)
    if len(cases) > len(shown):
        print(f"\n… and {counted(len(cases) - len(shown), 'more case')}: {command}")


def _quoted(text: str) -> str:
    """For a shell. Double quotes read better around SQL, where they are safe."""
    return shlex.quote(text) if set(text) & set('"$`\\!') else f'"{text}"'


def _print_more(count: int, command: str) -> None:
    if count > 0:
        print(f"  … and {count:,} more: {command}")


def _print_leads(leads: Sequence[Lead], alerts: Sequence[Alert], command: str) -> None:
    if untold := lesser_leads(leads, alerts):
        print(
            "\nLeads: the steady contacts that most deserve a look, other than those of alerts. "
            "They are no alerts, and most are harmless."
        )
        for place, lead in enumerate(untold[:_MOST_LEADS], 1):
            print(f"  {place}. {printable(lead.reason)}")
        _print_more(len(untold) - _MOST_LEADS, command)


def _shortened(text: str | None) -> str | None:
    return text if not text or len(text) <= _MOST_LETTERS else text[: _MOST_LETTERS - 1] + "…"


def _print_devices(analysis: Analysis, command: str, is_verbose: bool) -> None:
    statuses, alerted = analysis.statuses(), {alert.device for alert in analysis.alerts}
    listed = [each for each in analysis.devices if is_verbose or each.state != "passive" or each.device in alerted]
    rows = [
        {
            "device": device.device_ip,
            "MAC": None if halves(device.device) else device.device,
            "name": _shortened(device.device_name),
            "vendor": _shortened(device.vendor),
            "profile": device.taken_for,
            "status": statuses[device.device],
            "sent": format_bytes(device.sent_bytes or 0),
            "received": format_bytes(device.received_bytes or 0),
            "peers": f"{contacts.peers:,}",
            "largest peer": _shortened(contacts.top_peer),
            "services": " ".join(contacts.top_services),
        }
        for device in listed[:_MOST_LINES]
        for contacts in [analysis.contacts[device.device]]
    ]
    print(end="\n" * bool(analysis.devices))
    if rows:
        headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
        sides = "".join("r" if heading in ("sent", "received", "peers") else "l" for heading in headings)
        print_table(headings, [[row[heading] for heading in headings] for row in rows], sides)
        _print_more(len(listed) - len(rows), command)
        print_not_judged(listed[:_MOST_LINES], "--set alerts.profiles=ADDRESS=PROFILE")
    if folded := len(analysis.devices) - len(listed):
        print(f"Not listed: {counted(folded, 'device')} that made no calls, such as a router. --verbose lists them.")


def _print_queues(analysis: Analysis, queues: QueueFigures) -> None:
    if analysis.incidents and queues.detection_metrics:
        print("\nHow each detector did against the labels (false gates are for each device and day)")
        # The other quantiles raise no alert and set no gate. `--json` has them.
        quantile, rows = analysis.settings["calibration.quantile"], queues.detection_metrics
        print_detection_metrics([row for row in rows if row["quantile"] == acting_quantile(row["detector"], quantile)])
    links = ", ".join(
        f"{name} {format_bits_per_s(rate)}{' (assumed)' * (name in queues.assumed_links)}"
        for name, rate in queues.link_bps.items()
    )
    kind = "Estimated queueing" if analysis.is_log else "Queueing"
    print(f"\n{kind} delay in ms. Links: {links}, with {describe_buffer(queues.buffer_ms)}")
    print_queue_metrics(queues.queue_metrics)
