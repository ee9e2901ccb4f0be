"""Small plots and key figures for the Dagster UI."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import dagster as dg
import numpy as np
import polars as pl

from nosgate.store import database
from nosgate.store.parquet import read_table


def _image(draw: Callable[[Any], None]) -> dg.MarkdownMetadataValue:
    from nosgate.report.page import new_figure, png_uri

    figure = new_figure(6, 2.8, margins=(0.13, 0.98, 0.18, 0.95))
    draw(axes := figure.subplots())
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
    return dg.MetadataValue.md(f"![plot]({png_uri(figure)})")


def _scores(path: Path) -> dg.MarkdownMetadataValue:
    with database.connect() as connection:
        database.add_stored(connection, {"scores": path})
        peaks = connection.sql(database.query_text("select_score_peaks")).pl()

    def draw(axes: Any) -> None:
        for (name,), own in peaks.group_by("detector", maintain_order=True):
            axes.plot(own["minutes"], own["peak"], linewidth=0.9, label=name)
        axes.set(xlabel="minutes", ylabel="highest score of any flow")

    return _image(draw)


def _gates(path: Path) -> dg.MarkdownMetadataValue:
    gates = (
        pl.DataFrame(read_table(path))
        .filter(pl.col("trace") != "benign", pl.col("quantile").ne_missing(0.99))
        .head(5000)
    )

    def draw(axes: Any) -> None:
        first_us = 0 if "attack" in gates["trace"] else gates["start_us"].min()
        for index, ((name,), own) in enumerate(gates.group_by("detector", maintain_order=True)):
            minutes = [(own[edge] - first_us) / 60e6 for edge in ("start_us", "end_us")]
            axes.hlines(
                own["device_id"] + index / 8, *minutes, f"C{index}", linewidth=3, capstyle="projecting", label=name
            )
        axes.set(xlabel="minutes", ylabel="gated device, by index")

    return _image(draw)


def _delay_tails(path: Path) -> dg.MarkdownMetadataValue:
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
    return {name: value for name, value in figures.items() if value is not None}
