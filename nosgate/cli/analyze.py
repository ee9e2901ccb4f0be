"""`nosgate analyze` and `nosgate ingest`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from nosgate.basics.addresses import halves
from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.basics.units import counted, format_bits_per_s, format_bytes
from nosgate.cli.common import (
    ALERTED,
    data_flag,
    describe_buffer,
    given_settings,
    print_detection_metrics,
    print_queue_metrics,
    warn_of_unused_urls,
)
from nosgate.cli.status import devices_text, print_alerts, print_wrapped
from nosgate.cli.terminal import print_json, print_table, print_warnings, printable
from nosgate.commands import api
from nosgate.detectors import acting_quantile, judges_devices
from nosgate.readers.paths import expand
from nosgate.report.wording import LEADS_EXPLAINED, NOTICES_EXPLAINED, alert_times, leads_to_show
from nosgate.settings.load import settings_from
from nosgate.sites.status import lesser_loss_texts, troubles_of_import
from nosgate.store.partition import data_folder
from nosgate.store.site import Site

_MOST_LINES, _MOST_NOTICES = 40, 10
_MOST_LETTERS = 24  # of a name or a vendor, so that the table still fits a terminal


def ingest(options: Namespace) -> None:
    from nosgate.readers.ingest import ingest as write_table

    account = write_table(expand(options.files), Path(options.output), settings_from(given_settings(options)).input)
    print_warnings(account["warnings"])
    if options.json:
        print_json(account)
    else:
        print(f"{_account_text(account)}\nWritten to {printable(options.output)}")


def analyze(options: Namespace) -> int:
    if options.site is None:
        warn_of_unused_urls(given_settings(options))
    result = api.analyze(
        options.files,
        name=options.name,
        baseline=options.baseline,
        labels=options.labels,
        replace=options.replace,
        settings=given_settings(options),
        data=options.data,
        site=options.site,
    )
    print_warnings(result["warnings"])
    if options.json:
        print_json(result)
    elif options.site is None:
        _print_capture(result, options)
    else:
        _print_import(result, options)
    has_alerted = any(not alert.get("is_muted") for alert in result["alerts"])
    return ALERTED if options.fail_on_alert and has_alerted else 0


def _print_import(result: dict[str, Any], options: Namespace) -> None:
    site, files = Site(data_folder(options.data), result["site"]), result["files"]
    added = _account_text(result["input"]) if result["new_rows"] else "no new traffic"
    others = {"had been added before": files["known"], "held nothing to add": files["passed_over"]}
    print(f"{printable(site)}: {added}")
    for remark in [*(f"{counted(n, 'file')} {what}." for what, n in others.items() if n), *result["remarks"]]:
        print_wrapped(remark)
    if not result["import_id"]:
        _print_import_verdict(result)
        return
    print_wrapped(f"Devices: {devices_text(result['status']['devices'])}")
    alerts, muted = result["alerts"], sum(alert["is_muted"] for alert in result["alerts"])
    print_alerts(counted(len(alerts), "new alert") + f", {muted:,} muted" * bool(muted), alerts, _MOST_LINES)
    print_alerts("Earlier alerts that went on", result["continued_alerts"], _MOST_LINES)
    _print_import_verdict(result)
    _print_leads(result | {"alerts": [*alerts, *result["continued_alerts"]]}, options, "site", before="\n")
    print(f"\nHow the site is doing: {printable(site.command('status'))}")


def _print_import_verdict(result: dict[str, Any]) -> None:
    print()
    print_wrapped(result["verdict"], hang="")
    for trouble in troubles_of_import(result["status"]):
        print_wrapped(f"! {trouble['text']}")
    for text in lesser_loss_texts(result["status"]):
        print_wrapped(f"- {text}")


def _print_capture(result: dict[str, Any], options: Namespace) -> None:
    print(f"\n{printable(result['capture'])}: {_account_text(result['input'])}")
    print(f"Local networks: {', '.join(result['local_networks'])}\n\n{printable(result['verdict'])}\n")
    _print_alerts(result["alerts"], options)
    _print_leads(result, options, "corpus", after="\n")
    _print_notices(result, options)
    _print_devices(result["devices"])
    if result["incidents"] and result["detection_metrics"]:
        print(
            f"\nAgainst {counted(len(result['incidents']), 'labelled incident')} (false gates are for each device and day)"
        )
        # The other quantiles raise no alert and set no gate. `--json` has them.
        quantile = result["settings"]["calibration.quantile"]
        rows = result["detection_metrics"]
        print_detection_metrics([row for row in rows if row["quantile"] == acting_quantile(row["detector"], quantile)])
    links = [
        f"{name} {format_bits_per_s(rate)}{' (assumed)' if name in result['assumed_links'] else ''}"
        for name, rate in result["link_bps"].items()
    ]
    is_estimate = result["queue_metrics"][0]["is_estimate"]
    print(f"\n{'Estimated queueing' if is_estimate else 'Queueing'} delay in ms. Links: {', '.join(links)}", end="")
    print(f", with {describe_buffer(result['buffer_ms'])}")
    print_queue_metrics(result["queue_metrics"])
    if result["calibrated"] and result["alerts_per_device_day"] is not None:
        budget = result["settings"]["alerts.budget_per_device_day"]
        against = (
            f" (the budget for false ones is {budget:g})"
            if any(map(judges_devices, result["settings"]["detectors"]))
            else ""
        )
        print(
            f"\nIn the {result['judged_device_days']:.3g} device-days that were judged: "
            f"{result['alerts_per_device_day']:.3g} alerts for each device and day{against}"
        )
    print(f"\nThe report, with the alerts as CSV and EVE JSON beside it:\n  {printable(result['report'])}")


def _account_text(account: dict[str, Any]) -> str:
    span = format_duration((account["last_us"] - account["first_us"]) / SECOND_US)
    skipped = "".join(f"\nSkipped {count:,}: {reason}" for reason, count in account["skipped"].items())
    return (
        f"{account['format']}, {counted(account['records'], 'record')}, {counted(account['packets'], 'packet')}, "
        f"{format_bytes(account['bytes'])}, {span} from {format_time(account['first_us'])} UTC{skipped}"
    )


def _print_alerts(alerts: list[dict[str, Any]], options: Namespace) -> None:
    if not alerts:
        return
    rows = [
        [
            *alert_times(alert).values(),
            alert["level"],
            alert["reason"],
        ]
        for alert in alerts[:_MOST_LINES]
    ]
    print_table([*alert_times(alerts[0]), "gated", "why"], rows, "lrl")
    if len(alerts) > _MOST_LINES:
        print(
            f'… and {len(alerts) - _MOST_LINES:,} more: nosgate sql{data_flag(options)} "FROM corpus.alerts" -o alerts.csv'
        )
    print()


def _print_leads(result: dict[str, Any], options: Namespace, schema: str, before: str = "", after: str = "") -> None:
    if leads := leads_to_show(result):
        print(f"{before}Leads: {LEADS_EXPLAINED}")
        for lead in leads:
            print(f"  {lead['rank']}. {printable(lead['reason'])}")
        if more := len(result["leads"]) - len(leads):
            print(f'  … and {more:,} more: nosgate sql{data_flag(options)} "FROM {schema}.leads"')
        print(end=after)


def _print_notices(result: dict[str, Any], options: Namespace) -> None:
    if notices := result["notices"]:
        print(f"Notices: {NOTICES_EXPLAINED}")
        for notice in notices[:_MOST_NOTICES]:
            print(f"  {format_time(notice['start_us'])} UTC  {printable(notice['reason'])}")
        if len(notices) > _MOST_NOTICES:
            print(
                f'  … and {len(notices) - _MOST_NOTICES:,} more: nosgate sql{data_flag(options)} "FROM corpus.notices"'
            )
        print()


def _shortened(text: str) -> str:
    return text if len(text) <= _MOST_LETTERS else text[: _MOST_LETTERS - 1] + "…"


def _print_devices(devices: list[dict[str, Any]]) -> None:
    from nosgate.report.results import known_details  # `ingest` starts faster without it

    if not devices:
        return
    known = known_details(devices[:_MOST_LINES])
    rows = [
        [
            device["device_ip"],
            None if halves(device["device"]) else device["device"],
            *(device[key] and _shortened(device[key]) for key in known.values()),
            device["status"],
            format_bytes(device["bytes_sent"]),
            format_bytes(device["bytes_received"]),
            f"{device['peers']:,}",
            device["top_peers"][0],
            " ".join(device["top_services"]),
        ]
        for device in devices[:_MOST_LINES]
    ]
    headings = ["device", "MAC", *known, "status", "sent", "received", "peers", "largest peer", "services"]
    print_table(headings, rows, "l" * len(known) + "lllrrr")
    if len(devices) > _MOST_LINES:
        print(f"… and {len(devices) - _MOST_LINES:,} more, which --json lists")
