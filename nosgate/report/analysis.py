"""The report of `analyze`: the verdict, each device's timeline, the queues, and every assumption."""

from pathlib import Path

import numpy as np
import polars as pl
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.basics.units import format_bits_per_s, format_bytes
from nosgate.detectors import acting_quantile
from nosgate.report.page import COLOURS, Page, new_figure
from nosgate.report.results import known_details
from nosgate.report.verdict import device_label
from nosgate.report.wording import LEADS_EXPLAINED, NOTICES_EXPLAINED, alert_times, leads_to_show
from nosgate.response.eve import eve_line
from nosgate.settings.load import setting_text
from nosgate.store import database
from nosgate.store.export import export
from nosgate.store.files import Document, write_text
from nosgate.store.parquet import read_table
from nosgate.store.partition import Partition

_MOST_PLOTS, _MOST_ROWS = 12, 300
_SPANS_S = (1, 10, 60, 600, 3600, 21_600, 86_400)
_GATINGS = {"none": "fair queue, no gates", "fifo": "one plain queue", "oracle": "perfect gates, from the labels"}


def write_analysis(partition: Partition, result: Document, folder: Path) -> None:
    """`report.html`, and the alerts as `alerts.csv` and `alerts.eve.json`."""
    paths = partition.published_tables()
    page = Page(f"nosgate: {result['capture']}", folder)
    page.add("verdict", result["verdict"])
    page.table(
        [
            {
                **alert_times(alert),
                "kind": alert["kind"],
                "gated": alert["level"],
                "why": alert["reason"],
            }
            for alert in result["alerts"][:_MOST_ROWS]
        ]
    )
    if len(result["alerts"]) > _MOST_ROWS:
        page.add("p", f"These are the first {_MOST_ROWS}. alerts.csv has them all.")
    _add_leads_and_notices(page, result)
    _add_devices(page, result, paths)
    _add_queues(page, result)
    _add_assumptions(page, result)
    folder.mkdir(parents=True, exist_ok=True)
    alerts = pl.DataFrame(read_table(paths["alerts"]))
    export(alerts.with_columns(start_utc=pl.from_epoch("start_us", "us")).to_arrow(), folder / "alerts.csv")
    write_text(folder / "alerts.eve.json", "".join(eve_line(alert) + "\n" for alert in result["alerts"]))
    page.write()


def _add_leads_and_notices(page: Page, result: Document) -> None:
    if leads := leads_to_show(result):
        page.add("h2", "Leads")
        page.add("p", f"These are {LEADS_EXPLAINED}")
        page.table([{"rank": lead["rank"], "score": f"{lead['score']:.1f}", "what": lead["reason"]} for lead in leads])
    if notices := result["notices"][:_MOST_ROWS]:
        page.add("h2", "Notices")
        page.add("p", f"These are {NOTICES_EXPLAINED}")
        page.table([{"when (UTC)": format_time(notice["start_us"]), "what": notice["reason"]} for notice in notices])


def _add_devices(page: Page, result: Document, paths: dict[str, Path]) -> None:
    devices = result["devices"]
    if not devices:
        return
    page.add("h2", "Devices")
    known = known_details(devices)
    page.table(
        [
            {
                "address": device["device_ip"],
                "device": device["device"],
                **{heading: device[key] or "" for heading, key in known.items()},
                "status": device["status"],
                "sent": format_bytes(device["bytes_sent"]),
                "received": format_bytes(device["bytes_received"]),
                "peers": f"{device['peers']:,}",
                "largest peers": ", ".join(device["top_peers"]),
                "services": ", ".join(device["top_services"]),
            }
            for device in devices[:_MOST_ROWS]
        ]
    )
    plotted = [device for device in devices if device["bytes_sent"] or device["alerts"]][:_MOST_PLOTS]
    length_s = (result["end_us"] - result["start_us"]) / SECOND_US
    span_us = SECOND_US * next((span_s for span_s in _SPANS_S if length_s / span_s <= 1200), _SPANS_S[-1])
    with database.connect(page.folder.parent) as connection:
        database.add_stored(connection, paths)
        names = [device["device"] for device in plotted] or [""]
        activity = connection.sql(
            database.query_text("select_activity"), params={"devices": names, "span_us": span_us}
        ).pl()
    gates = pl.DataFrame(read_table(paths["gates"]))
    settings = result["settings"]
    acting = [
        gates.filter(
            pl.col("quantile").eq_missing(acting_quantile(name, settings["calibration.quantile"])), detector=name
        )
        for name in settings["detectors"]
    ]
    for device in plotted:
        page.add("h3", f"{device_label(device['device_ip'], device['device_name'])}: {device['status']}")
        own = {"device": device["device"]}
        figure = _timeline(result, device, activity.filter(**own), pl.concat(acting).filter(**own), span_us)
        page.plot(
            figure,
            f"In each {format_duration(span_us / SECOND_US)}. Green: the range that it kept to while learning. "
            "Grey: burn-in. Red lines: alerts. Orange: gates.",
        )
    if len(devices) > len(plotted):
        page.add(
            "p",
            f"Timelines are drawn for the first {len(plotted)} devices that sent anything, those with alerts first.",
        )


def _timeline(result: Document, device: Document, activity: pl.DataFrame, gates: pl.DataFrame, span_us: int) -> Figure:
    def days(ts_us: object) -> np.ndarray:
        return np.asarray(np.asarray(ts_us, float) / 86_400e6)  # Matplotlib's dates are days since 1970

    figure = new_figure(height=2.7, margins=(0.08, 0.99, 0.17, 0.97))
    spans = np.arange(result["start_us"] // span_us, (result["end_us"] - 1) // span_us + 2)
    learnt = activity.filter((pl.col("span") + 1) * span_us <= result["burn_in_end_us"])
    shown = activity.filter(pl.col("span") >= spans[0])
    alerts = [alert["start_us"] for alert in result["alerts"] if alert["device"] == device["device"]]
    for axes, name, label in zip(
        figure.subplots(2, sharex=True), ("bytes", "flows"), ("bytes sent", "new flows"), strict=True
    ):
        values = np.zeros(len(spans) - 1)
        values[shown["span"].to_numpy() - spans[0]] = shown[name]
        axes.stairs(values, days(spans * span_us), fill=True, color=COLOURS[0], zorder=2)
        if len(learnt) and device["status"] not in ("still learning", "not judged", "makes no calls"):
            axes.axhspan(0, learnt[name].max(), color=COLOURS[2], alpha=0.15, linewidth=0)
        axes.axvspan(
            *days([result["start_us"], min(result["burn_in_end_us"], result["end_us"])]),
            color="0.5",
            alpha=0.12,
            linewidth=0,
        )
        strip = axes.get_xaxis_transform()
        bars = np.transpose([days(gates["start_us"]), days(gates["end_us"] - gates["start_us"])])
        axes.broken_barh(bars.tolist(), (0.92, 0.08), transform=strip, color=COLOURS[1], linewidth=2, zorder=4)
        axes.vlines(days(alerts), 0, 1, transform=strip, color="#c1121f", linewidth=1, zorder=3)
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.set(
            ylabel=label,
            ylim=(0, 4 * max(values.max(), learnt[name].to_numpy().max(initial=2))),
            xlim=days(spans[[0, -1]] * span_us),
        )
        axes.yaxis.set_major_locator(
            ticker.FixedLocator([10**power for power in range(0, 13, 2 if name == "bytes" else 1)])
        )
        axes.yaxis.set_minor_locator(ticker.NullLocator())
        axes.yaxis.set_major_formatter(ticker.EngFormatter())
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return figure


def _add_queues(page: Page, result: Document) -> None:
    is_estimate = result["queue_metrics"][0]["is_estimate"]
    page.add("h2", "Queueing delay, estimated from a flow log" if is_estimate else "Queueing delay")
    page.add(
        "p",
        "The same packets, replayed through each link with and without gates. Collateral packets are those that no "
        "label calls malicious; without labels that is all of them.",
    )
    page.table(
        [
            {"queue": _GATINGS.get(row["gating"], f"gated by {row['gating']}"), "packets": row["population"]}
            | {
                label: None if row[name] is None else f"{row[name]:,.2f}"
                for label, name in (("mean, ms", "mean_ms"), ("p99, ms", "p99_ms"), ("p99.9, ms", "p999_ms"))
            }
            | {"lost": None if row["loss_rate"] is None else f"{row['loss_rate']:.2%}"}
            for row in result["queue_metrics"]
            if row["population"] == "all" or result["incidents"]
        ]
    )


def _add_assumptions(page: Page, result: Document) -> None:
    account = result["input"]
    changed = [f"{key} = {setting_text(value)}" for key, value in result["changed_settings"].items()]
    learning = (
        "the baseline" if result["baseline"] else f"everything before {format_time(result['burn_in_end_us'])} UTC"
    )
    page.add("h2", "What was assumed")
    page.add(
        "list",
        [
            f"Input: {account['format']}, {account['records']:,} records, {account['packets']:,} packets and "
            f"{format_bytes(account['bytes'])}, from {format_time(result['start_us'])} to {format_time(result['end_us'])} UTC.",
            *(f"Skipped {count:,}: {reason}." for reason, count in account["skipped"].items()),
            f"Local networks: {', '.join(result['local_networks'])}.",
            f"Normal is what the devices did in {learning}. Misbehaviour that was already going on then may have been learnt.",
            *(
                f"The {name} link runs at {format_bits_per_s(rate)}"
                + (f", which is a guess: set network.{name}_bps." if name in result["assumed_links"] else ".")
                for name, rate in result["link_bps"].items()
            ),
            "Queues have no limit."
            if result["buffer_ms"] is None
            else f"Each link holds {result['buffer_ms']:g} ms of sending time, and drops packets beyond that (queue.buffer_ms).",
            "Senders do not slow down when their packets are delayed or dropped.",
            f"Detectors: {', '.join(result['settings']['detectors'])}, on the {result['contract']} contract.",
            f"Settings that differ from the defaults: {'; '.join(changed) or 'none'}.",
            *result["warnings"],
        ],
    )
