"""Small plots and key figures for the Dagster UI."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import dagster as dg
import numpy as np
import polars as pl

from nosgate.basics.clock import format_time
from nosgate.paper.detectors import acting_quantile
from nosgate.stages.graph import maker_of
from nosgate.stages.plan import Plan
from nosgate.store import database
from nosgate.store.parquet import read_table

_MOST_PLOTTED_DEVICES, _MOST_NAME_LETTERS = 14, 20
_DIGITS = 3  # of a key figure; its table has them all


def _image(draw: Callable[[Any], None], left: float = 0.13) -> dg.MarkdownMetadataValue:
    from nosgate.paper.report.page import new_figure, png_uri

    figure = new_figure(6, 3, margins=(left, 0.98, 0.17, 0.86))
    draw(axes := figure.subplots())
    if axes.get_legend_handles_labels()[0]:  # above the axes, where it covers no data
        axes.legend(
            frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0.2
        )
    return dg.MetadataValue.md(f"![plot]({png_uri(figure)})")


def _scores(path: Path, _plan: Plan) -> dg.MarkdownMetadataValue:
    with database.connect() as connection:
        database.add_stored(connection, {"scores": path})
        peaks = connection.sql(database.query_text("select_score_peaks")).pl()

    def draw(axes: Any) -> None:
        for (name,), own in peaks.group_by("detector", maintain_order=True):
            axes.plot(own["minutes"], own["peak"], linewidth=0.9, label=name)
        axes.set(xlabel="minutes", ylabel="highest score of any flow")

    return _image(draw)


def _device_names(plan: Plan) -> dict[str, str]:
    """A world's devices are known by their names already."""
    if plan.partition.kind == "worlds":
        return {}
    devices = read_table(plan.folder(maker_of("corpus", "devices")) / "devices.parquet").to_pylist()
    return {each["device"]: each["device_name"] or each["device_ip"] for each in devices}


def _gates(path: Path, plan: Plan) -> dg.MarkdownMetadataValue:
    """Only the gates that act. The table has those of other quantiles too, for the metrics."""
    acts = pl.any_horizontal(
        (pl.col("detector") == name)
        & pl.col("quantile").eq_missing(acting_quantile(name, plan.settings.calibration.quantile))
        for name in plan.settings.detectors
    )
    gates = pl.DataFrame(read_table(path)).filter(pl.col("trace") != "benign", acts)
    gates = gates.with_columns(pl.col("device").fill_null("no device")).head(5000)
    counts = gates["device"].value_counts().sort("count", "device", descending=[True, False])
    devices, names = sorted(counts["device"][:_MOST_PLOTTED_DEVICES]), _device_names(plan)
    first_us = 0 if plan.partition.kind == "worlds" else gates["start_us"].to_numpy().min(initial=2**62)

    def draw(axes: Any) -> None:
        shown = gates.filter(pl.col("device").is_in(devices))
        for index, ((name,), own) in enumerate(shown.group_by("detector", maintain_order=True)):
            minutes = [(own[edge] - first_us) / 60e6 for edge in ("start_us", "end_us")]
            places = np.array([devices.index(device) for device in own["device"]]) + index / 8
            axes.hlines(places, *minutes, f"C{index}", linewidth=3, capstyle="projecting", label=name)
        labels = [names.get(device, device)[:_MOST_NAME_LETTERS] for device in devices]
        axes.set_yticks(range(len(devices)), labels, fontsize="small", parse_math=False)
        since = f" after {format_time(int(first_us))} UTC" if first_us and devices else ""
        some = f"; the {len(devices)} most gated devices" if len(counts) > len(devices) else ""
        axes.set(xlabel=f"minutes{since}{some}", ylim=(max(1, len(devices)) - 0.4, -0.6))

    return _image(draw, left=0.27)


def _delay_tails(path: Path, _plan: Plan) -> dg.MarkdownMetadataValue:
    def draw(axes: Any) -> None:
        for row in (
            pl.DataFrame(read_table(path)).filter(pl.col("packets") > 0, population="collateral").iter_rows(named=True)
        ):
            ranks = np.unique(np.geomspace(1, len(row["largest_us"]), 200).astype(int))
            axes.semilogy(np.array(row["largest_us"])[ranks - 1] / 1000, ranks / row["packets"], label=row["gating"])
        axes.set(xlabel="delay, ms", ylabel="share of benign packets above")

    return _image(draw)


PLOTS = {"scores": _scores, "gates": _gates, "delay_tails": _delay_tails}


def key_figures(table: str, path: Path) -> dict[str, float]:
    """Numbers, which the UI also plots across partitions and runs."""
    if table not in ("queue_metrics", "detection_metrics", "incidents"):
        return {}
    rows = read_table(path).to_pylist()
    if table == "incidents":
        return {"feasible": sum(row["feasible"] is not False for row in rows)}
    if table == "queue_metrics":
        figures = {f"p99.9 ms, {row['gating']}, {row['population']}": row["p999_ms"] for row in rows}
    else:
        names = ("false_positive_rate", "recall", "placebo_recall", "actionable_recall", "false_gates_per_device_day")
        figures = {
            f"{name}, {row['detector']}, {row['quantile'] or 'budget'}": row[name] for row in rows for name in names
        }
    return {name: float(f"{value:.{_DIGITS}g}") for name, value in figures.items() if value is not None}
