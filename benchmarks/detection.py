"""What the rules of nos-plus find on public traffic, and how often they are wrong."""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from scipy import stats

from benchmarks import rita
from benchmarks.judging import judged
from benchmarks.measure import Row
from benchmarks.overlays import Outcome, outcomes
from benchmarks.recordings import BUDGET, Recording, number_of, recording_of
from benchmarks.samples import BENIGN, COMPUTER_SETS, INFECTED, ORDINARY, SAMPLES, SHORT
from nosgate import analyze
from nosgate.basics.clock import DAY_US
from nosgate.paper.report.page import COLOURS, new_figure
from nosgate.settings.model import Alerts

_DEFAULT = Alerts().budget_per_device_day
_BUDGETS = (0.0003, 0.003, _DEFAULT, 0.3, 3, 30)
_SEEDS, _SEEDS_OF_THE_CURVE = range(100, 105), range(100, 102)  # the rules were developed on seeds below 100
_GOAL, _GOALS_ON_COMPUTERS = 0.9, {False: 0.95, True: 0.75}  # the latter by whether they are quiet
_MOST_ALERTS = 10  # for one infection
PLOT = Path(__file__).resolve().parents[1] / "docs" / "budget.png"


def _recordings(data_set: str, folder: Path) -> list[Recording]:
    return [recording_of(sample, folder) for sample in BENIGN[data_set]]


@functools.cache
def _false_alerts(data_set: str, budget: float, folder: Path) -> tuple[int, float, float]:
    """The alerts on any device, the days in which the set's own devices were judged, and the days in alert."""
    alerts, alert_days = 0, 0.0
    for recording in _recordings(data_set, folder):
        findings = judged(recording.driver({BUDGET: budget}), recording.benign)
        for opening in (finding for finding in findings if finding.alert):
            end_us = max(finding.end_us for finding in findings if finding.incident_id == opening.incident_id)
            alerts, alert_days = alerts + 1, alert_days + (end_us - opening.start_us) / DAY_US
    return alerts, sum(recording.judged_days for recording in _recordings(data_set, folder)), alert_days


@functools.cache
def _outcomes(data_set: str, seeds: range, budgets: tuple[float, ...], folder: Path) -> pl.DataFrame:
    rows = (
        row
        for each in _recordings(data_set, folder)
        for row in outcomes(each, seeds, budgets, data_set in COMPUTER_SETS)
    )
    return pl.DataFrame(list(rows), schema=Outcome._fields, orient="row")


def _rate_text(alerts: int, days: float) -> str:
    """With its exact 95% interval, which takes alerts to come independently."""
    low, high = stats.gamma.ppf(0.025, alerts) if alerts else 0, stats.gamma.ppf(0.975, alerts + 1)
    return f"{alerts / days:.3f} [{low / days:.3f}, {high / days:.3f}] a device-day"


def _share_text(found: int, tried: int, starts: int) -> str:
    """With Wilson's 95% interval. Attacks that start together tend to fail together, so each start counts as one trial."""
    share, spread = found / tried, stats.norm.ppf(0.975) ** 2 / starts
    middle, half = (
        (share + spread / 2) / (1 + spread),
        math.sqrt(spread * (share * (1 - share) + spread / 4)) / (1 + spread),
    )
    return f"{share:.0%} [{middle - half:.0%}, {middle + half:.0%}]"


def false_alerts(folder: Path) -> Iterator[Row]:
    for data_set in BENIGN:
        alerts, days, alert_days = _false_alerts(data_set, _DEFAULT, folder)
        counts, in_alert = f"{alerts} in {days:.1f} device-days", f"{alert_days / days:.2%} of the time in alert"
        is_met = alerts / days <= _DEFAULT and alert_days / days < 0.01
        yield Row(
            f"false alerts: {data_set}", counts, in_alert, _rate_text(alerts, days), f"≤ {_DEFAULT}, < 1%", is_met
        )
    [week] = BENIGN["four devices, a week"]
    for detector in ("nos-plus", "nos"):
        files = [SAMPLES / name for name in week.files]
        result = analyze(files, name="week", replace=True, settings={"detectors": detector}, data=folder / "detection")
        own = [device for device in result["devices"] if device["device_ip"] in week.devices]
        alerts, days = len(result["alerts"]), sum(device["judged_s"] for device in own) / 86_400
        work = f"false alerts of {detector}: the week, with the default burn-in"
        yield Row(work, f"{alerts} in {days:.1f} device-days", "", _rate_text(alerts, days), "", None)
    alerts = sum(len(analyze(SAMPLES / name, data=folder / "detection")["alerts"]) for name in SHORT)
    yield Row("alerts on the plug's hour, a phone and a browser", str(alerts), "", "", "0", alerts == 0)


def attacks(folder: Path) -> Iterator[Row]:
    for data_set in BENIGN:
        for (is_quiet,), own in _outcomes(data_set, _SEEDS, (_DEFAULT,), folder).group_by(
            "is_quiet", maintain_order=True
        ):
            missed = Counter(own.filter(~pl.col("is_found"))["kind"])
            beside = ", ".join(f"{count} × {kind}" for kind, count in missed.most_common())
            found = int(own["is_found"].sum())
            goal = _GOALS_ON_COMPUTERS[is_quiet] if data_set in COMPUTER_SETS else _GOAL
            work = f"{'quiet' if is_quiet else 'loud'} attacks laid over {data_set}"
            yield Row(
                work,
                f"{found} of {len(own)}, {own['is_alerted'].sum()} by an alert",
                beside and f"missed: {beside}",
                _share_text(found, len(own), own["start"].n_unique()),
                f"≥ {goal:.0%}",
                found >= goal * len(own),
            )


def infections(folder: Path) -> Iterator[Row]:
    for sample in INFECTED:
        recording, implants = recording_of(sample, folder), list(map(number_of, sample.implants))
        leads, naming = recording.naming_the_implant("leads"), recording.naming_the_implant("alerts")
        is_suspect = any(lead["is_suspect"] for lead in leads)
        ranks = [rank for rank, peer in enumerate(rita.ranked_peers(recording.progress), 1) if peer in implants]
        alerts = Counter(alert["kind"] + " naming its peer" * (alert in naming) for alert in recording.result["alerts"])
        yield Row(
            f"recorded infection: {sample.name}",
            f"{'suspect' if is_suspect else 'lead'} {leads[0]['rank']}" if leads else "no lead",
            f"RITA's score: rank {min(ranks)}" if ranks else "RITA's score: none",
            ", ".join(f"{count} × {kind}" for kind, count in alerts.items()) or "no alert",
            f"named by an alert or a suspect, with ≤ {_MOST_ALERTS} alerts",
            bool(is_suspect or naming) and alerts.total() <= _MOST_ALERTS,
        )
    results = {sample.name: recording_of(sample, folder).result for sample in ORDINARY}
    alerted = [name for name, result in results.items() if result["alerts"]]
    suspected = [name for name, result in results.items() if any(lead["is_suspect"] for lead in result["leads"])]
    for what, names, most in (("an alert", alerted, 0), ("a suspect", suspected, len(results) // 4)):
        figure = f"{len(names)} of {len(results)}"
        yield Row(f"ordinary recordings with {what}", figure, "", ", ".join(names), f"≤ {most}", len(names) <= most)


def _curve(folder: Path) -> pl.DataFrame:
    """A row for each data set and budget."""
    rows = []
    for data_set in BENIGN:
        tried = _outcomes(data_set, _SEEDS_OF_THE_CURVE, _BUDGETS, folder)
        for budget in _BUDGETS:
            alerts, days, _ = _false_alerts(data_set, budget, folder)
            own = tried.filter(budget=budget)
            rows.append((data_set, budget, alerts, days, own["is_alerted"].sum(), len(own), own["start"].n_unique()))
    return pl.DataFrame(rows, schema=["data_set", "budget", "alerts", "days", "found", "tried", "starts"], orient="row")


def _pooled(curve: pl.DataFrame) -> pl.DataFrame:
    sums = curve.group_by("budget", maintain_order=True).agg(pl.exclude("data_set").sum())
    return sums.with_columns(rate=pl.col("alerts") / pl.col("days"), share=pl.col("found") / pl.col("tried"))


def budgets(folder: Path) -> Iterator[Row]:
    """The budget moves every learnt limit, so it is what is tuned: to find most, within the default's false alerts."""
    curve = _curve(folder)
    for row in _pooled(curve).iter_rows(named=True):
        found, rate = (
            f"{_share_text(row['found'], row['tried'], row['starts'])} found",
            _rate_text(row["alerts"], row["days"]),
        )
        yield Row(
            f"all data sets, with a budget of {row['budget']:g}",
            found,
            "",
            rate,
            f"≤ {row['budget']:g}",
            row["rate"] <= row["budget"],
        )
    for data_set in BENIGN:
        others = _pooled(curve.filter(pl.col("data_set") != data_set))
        best = others.sort(pl.col("rate").clip(_DEFAULT), -pl.col("share"), "budget")["budget"][0]
        own = curve.filter(data_set=data_set, budget=best).row(0, named=True)
        found, rate = (
            f"{_share_text(own['found'], own['tried'], own['starts'])} found",
            _rate_text(own["alerts"], own["days"]),
        )
        yield Row(f"left out: {data_set}", found, f"budget {best:g}, tuned on the others", rate, "", None)
    _plot(curve)


def _plot(curve: pl.DataFrame) -> None:
    figure = new_figure(height=3.6, margins=(0.08, 0.98, 0.15, 0.97))
    trade_off, promise = figure.subplots(1, 2, gridspec_kw={"wspace": 0.25})
    is_computers = pl.col("data_set").is_in(COMPUTER_SETS)
    for label, own, colour in (("small devices", ~is_computers, COLOURS[0]), ("computers", is_computers, COLOURS[1])):
        points = _pooled(curve.filter(own))
        trade_off.plot(points["rate"], 100 * points["share"], "o-", color=colour, label=label, clip_on=False)
        default = points.filter(budget=_DEFAULT)
        trade_off.plot(
            default["rate"], 100 * default["share"], "o", color=colour, markersize=13, fillstyle="none", clip_on=False
        )
        promise.plot(points["budget"], points["rate"], "o-", color=colour, label=label, clip_on=False)
    trade_off.set_xscale("symlog", linthresh=0.01)
    trade_off.set(
        xlabel="false alerts a device-day (ring: default budget)", ylabel="attacks found, %", xlim=(0, 1), ylim=(0, 100)
    )
    trade_off.legend(loc="lower right")
    promise.plot(_BUDGETS, _BUDGETS, "--", color="0.5", label="the budget itself")
    promise.set_xscale("log")
    promise.set_yscale("symlog", linthresh=0.01)
    promise.set(xlabel="alerts.budget_per_device_day", ylabel="false alerts a device-day", ylim=(0, None))
    promise.legend(loc="upper left")
    figure.savefig(PLOT, dpi=110)
