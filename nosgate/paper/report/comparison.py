"""What a sweep found: a row for each run and detector, a summary with paired intervals, and a plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from nosgate.paper.detectors import acting_quantile
from nosgate.paper.report.intervals import Estimate, mean, share
from nosgate.paper.report.page import COLOURS, Page, new_figure
from nosgate.settings.load import describe_settings
from nosgate.store.export import export
from nosgate.store.files import Document

_DETECTION = (
    "incidents",
    "recall",
    "placebo_recall",
    "actionable_recall",
    "placebo_actionable_recall",
    "false_positive_rate",
    "median_ttd_s",
    "false_gates_per_device_day",
)
_QUEUE = ("mean_ms", "p99_ms", "p999_ms", "loss_rate")
_POPULATIONS = {"": "all", "collateral_": "collateral"}  # by the prefix of their columns
_CHANGES = ("p999_change_ms", "collateral_p999_change_ms")
# These are compared with the first variant's, in the same world and seed.
_PAIRED = ("recall", "p999_ms", "collateral_p999_ms", *_CHANGES)
_MARKERS = "osD^v<>"


class SweepRun(NamedTuple):
    world: str  # the one that was varied
    point: dict[str, str]
    summary: Document


class Group(NamedTuple):
    """One variant and detector, over all worlds and seeds."""

    point: dict[str, str]
    detector: str
    runs: int
    incidents: int  # those that were feasible
    estimates: dict[str, Estimate]


def write_comparison(folder: Path, runs: Sequence[SweepRun], given: Mapping[str, Any], output: Path | None) -> Document:
    keys = list(runs[0].point)
    table = pl.DataFrame([row for run in runs for row in _run_rows(run)], infer_schema_length=None)
    groups = _groups(table, keys)
    summary = pl.DataFrame([_flat(group) for group in groups], infer_schema_length=None)
    table, summary = (_with_numbers(frame, keys) for frame in (table, summary))

    worlds, seeds = (table[name].unique(maintain_order=True).cast(pl.String) for name in ("world", "seed"))
    page, figure = Page(f"A sweep of {', '.join(keys)}", folder), _plot(groups)
    page.add(
        "p",
        f"Worlds: {', '.join(worlds)}. Seeds: {', '.join(seeds)}. Also set: {describe_settings(given) or 'nothing'}.",
    )
    page.plot(figure, "Means with 95% intervals. Below the line at 0, gates make the longest delays shorter.")
    shown = _shown_tables(groups)
    for own in shown:
        page.add("h2", own["title"])
        page.table(own["rows"])
    page.add(
        "p",
        "runs.csv, beside this page, has every run. Its column `variant` is the run's name in nosgate sql and audit.",
    )
    page.csv("runs", table)
    page.csv("summary", summary)
    figure.savefig(folder / "plot.png", dpi=150)
    if output:
        export(table.to_arrow(), output)
    return {
        "report": str(page.write()),
        "runs_csv": str(output or folder / "runs.csv"),
        "summary_csv": str(folder / "summary.csv"),
        "plot": str(folder / "plot.png"),
        "runs": table.to_dicts(),
        "summary": summary.to_dicts(),
        "tables": shown,
        "warnings": [
            f"{run.summary['world']} seed {run.summary['seed']}: {text}"
            for run in runs
            for text in run.summary["warnings"]
        ],
    }


def _run_rows(run: SweepRun) -> list[Document]:
    summary, settings = run.summary, run.summary["settings"]
    queues = {(row["gating"], row["population"]): row for row in summary["queue_metrics"]}
    detection = {(row["detector"], row["quantile"]): row for row in summary["detection_metrics"]}

    def change_ms(gating: str, population: str) -> float | None:
        gated_ms, ungated_ms = (queues[name, population]["p999_ms"] for name in (gating, "none"))
        return None if gated_ms is None or ungated_ms is None else gated_ms - ungated_ms

    rows = []
    for name in settings["detectors"]:
        found = detection[name, acting_quantile(name, settings["calibration.quantile"])]
        row = {"world": run.world, "seed": summary["seed"], **run.point, "detector": name}
        row |= {column: found[column] for column in _DETECTION}
        for prefix, population in _POPULATIONS.items():
            row |= {prefix + column: queues[name, population][column] for column in _QUEUE}
            row[f"{prefix}p999_change_ms"] = change_ms(name, population)
            row[f"oracle_{prefix}p999_change_ms"] = change_ms("oracle", population)
        rows.append(
            row | {"variant": summary["world"], "changed_settings": describe_settings(summary["changed_settings"])}
        )
    return rows


def _groups(table: pl.DataFrame, keys: list[str]) -> list[Group]:
    first = table.join(table.select(keys).head(1), on=keys, how="semi")
    # Where the detector itself is what varies, a run's pair is the first detector's.
    pair_on = ["world", "seed"] + ["detector"] * ("detectors" not in keys)
    groups = []
    for (*values, detector), own in table.group_by(*keys, "detector", maintain_order=True):
        estimates = {
            name: share(round((own[name].cast(pl.Float64) * own["incidents"]).sum()), own["incidents"].sum())  # type: ignore[arg-type]
            for name in ("recall", "placebo_recall")
        }
        estimates |= {name: mean(own[name]) for change in _CHANGES for name in (change, f"oracle_{change}")}
        estimates |= {name: mean(own[name]) for name in ("loss_rate", "collateral_loss_rate")}
        pairs = own.join(first, on=pair_on, suffix="_first").filter(pl.col("variant") != pl.col("variant_first"))
        for name in _PAIRED:
            estimates[f"{name}_less_first"] = mean(
                pairs[name].cast(pl.Float64) - pairs[f"{name}_first"].cast(pl.Float64)
            )
        point = dict(zip(keys, map(str, values), strict=True))
        groups.append(Group(point, str(detector), len(own), int(own["incidents"].sum()), estimates))
    return groups


def _flat(group: Group) -> Document:
    row: Document = {**group.point, "detector": group.detector, "runs": group.runs, "incidents": group.incidents}
    for name, estimate in group.estimates.items():
        for suffix, value in zip(("", "_low", "_high"), estimate, strict=True):
            row[name + suffix] = value if math.isfinite(value) else None
    return row


def _with_numbers(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """A varied key's column holds numbers, if all its values are finite numbers."""
    for key in keys:
        for kind in (pl.Int64, pl.Float64):
            numbers = frame[key].str.replace_all("_", "").cast(kind, strict=False)
            if not numbers.null_count() and numbers.is_finite().all():
                frame = frame.with_columns(numbers)
                break
    return frame


def _shown_tables(groups: Sequence[Group]) -> list[Document]:
    """The summary as text, for the page and the terminal."""

    def rows(chosen: Sequence[Group], columns: Mapping[str, tuple[str, str]]) -> list[Document]:
        return [
            {**group.point, "detector": group.detector, "runs": group.runs, "incidents": group.incidents}
            | {label: group.estimates[name].text(spec) for label, (name, spec) in columns.items()}
            for group in chosen
        ]

    gains = {
        "recall": ("recall", ".2f"),
        "placebo": ("placebo_recall", ".2f"),
        "Δp99.9 all, ms": ("p999_change_ms", "+,.2f"),
        "Δp99.9 benign, ms": ("collateral_p999_change_ms", "+,.2f"),
    }
    if any(group.estimates["loss_rate"].value for group in groups):
        gains |= {"lost": ("loss_rate", ".2%"), "benign lost": ("collateral_loss_rate", ".2%")}
    perfect = {
        "Δp99.9 all, ms": ("oracle_p999_change_ms", "+,.2f"),
        "Δp99.9 benign, ms": ("oracle_collateral_p999_change_ms", "+,.2f"),
    }
    one_of_each = {tuple(group.point.values()): group._replace(detector="oracle") for group in groups}
    differences = {
        "recall less the first's": ("recall_less_first", "+.2f"),
        "Δp99.9 all less the first's, ms": ("p999_change_ms_less_first", "+,.2f"),
        "Δp99.9 benign less the first's, ms": ("collateral_p999_change_ms_less_first", "+,.2f"),
    }
    first = describe_settings(groups[0].point)
    tables = [
        {"title": "Each variant, with its gates against no gates", "rows": rows(groups, gains)},
        {"title": "The same for perfect gates", "rows": rows(list(one_of_each.values()), perfect)},
        {
            "title": f"Each variant against {first}, paired by world and seed",
            "rows": rows([group for group in groups if group.point != groups[0].point], differences),
        },
    ]
    return [table for table in tables if table["rows"]]


def _plot(groups: Sequence[Group]) -> Figure:
    """The first key runs along each panel. A line joins the variants that agree in all else."""
    along, *others = groups[0].point
    ticks = list(dict.fromkeys(group.point[along] for group in groups))
    lines: dict[str, list[Group]] = {}
    for group in groups:
        rest = describe_settings({key: group.point[key] for key in others})
        lines.setdefault(" ".join([group.detector] * (along != "detectors") + [rest]).strip(), []).append(group)
    figure = new_figure(height=3.4 + 0.2 * math.ceil(len(lines) / 3))
    panels = {
        "recall": "recall",
        _CHANGES[0]: "p99.9 less no gates, all, ms",
        _CHANGES[1]: "p99.9 less no gates, benign, ms",
    }
    for axes, (name, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for at, (line, own) in enumerate(lines.items()):
            places = np.array([ticks.index(group.point[along]) for group in own]) + (
                at - len(lines) / 2 + 0.5
            ) * 0.25 / len(lines)
            value, low, high = np.transpose([group.estimates[name] for group in own])
            errors = np.nan_to_num(np.abs([value - low, high - value]), posinf=0)
            style = {"color": COLOURS[at % len(COLOURS)], "marker": _MARKERS[at // len(COLOURS) % len(_MARKERS)]}
            axes.errorbar(places, value, errors, label=line or None, capsize=2, markersize=4, **style)
            if name != "recall" and at == 0 and not others:
                perfect = [group.estimates[f"oracle_{name}"].value for group in own]
                axes.plot(np.round(places), perfect, "x:", color="#555555", label="perfect gates")
        axes.set_xticks(range(len(ticks)), ticks)
        axes.set(xlabel=along, ylabel=label, xlim=(-0.4, len(ticks) - 0.6))
        if name == "recall":
            axes.set_ylim(0, 1.05)
        else:
            axes.axhline(0, color="black", linewidth=0.8)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
