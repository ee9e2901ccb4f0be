"""What an attacker that adapts to each detector can send."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from nosgate.paper.report.intervals import Estimate, share
from nosgate.paper.report.page import Page, new_figure
from nosgate.paper.report.paper_plots import colour_of
from nosgate.paper.report.pooled import RUN, Evidence
from nosgate.paper.study.evasion import DRAWS, TRIALS
from nosgate.paper.worlds.shapes import Shape
from nosgate.store.files import Document


def add_evasion(page: Page, evidence: Evidence, family: str) -> list[Document]:
    """Returns a row for each detector and multiple of its best find."""
    page.add("h2", f"Past the paper: an attacker that adapts, in the {family} family")
    page.add(
        "p",
        f"In each world, on seed 0, Optuna tries {TRIALS} schedules against each detector. It varies the load, "
        "the packet sizes, how evenly they are sent, a ramp and pulses. The best find is the one with the most extra bytes "
        f"that keeps to ε and δ_q and is never gated, in {DRAWS} draws of every incident. The other seeds then try that "
        "find, and also less and more of its extra load. A longer search would find more, so these are lower bounds. Of "
        "nos-plus only the flow units take part, on their budget, and not its device rules.",
    )
    points = _points(evidence["evasion_check"])
    page.table(_find_rows(evidence["evasion_search"], points))
    if points:
        page.plot(
            _bytes_against_gates(points),
            "On fresh seeds. A large mark is the best find itself. Only attacks that kept to ε and δ_q count, and a "
            "point is left out where fewer than half did. Dotted: the chance of a gate with no attack.",
        )
    else:
        page.add("p", "No find was tried on a fresh seed. That needs a find, and --seeds 2 or more.")
    return points


def _points(check: pl.DataFrame) -> list[Document]:
    points = []
    for (detector, scale), own in check.group_by("detector", "scale", maintain_order=True):
        feasible = own.filter(pl.col("unmet").is_null())
        if len(feasible):
            gated = share(feasible["is_gated"].sum(), len(feasible))  # type: ignore[arg-type]
            points.append(
                {
                    "detector": detector,
                    "scale": scale,
                    "incidents": len(own),
                    "feasible": len(feasible),
                    "extra_bytes": feasible["extra_bytes"].mean(),
                    "extra_share": feasible.select(pl.sum("extra_bytes") / pl.sum("benign_bytes")).item(),
                    **dict(zip(("gated", "gated_low", "gated_high"), gated, strict=True)),
                    "placebo_gated": own["is_placebo_gated"].mean(),
                }
            )
    return points


def _find_rows(search: pl.DataFrame, points: list[Document]) -> list[Document]:
    checked, rows = {point["detector"]: point for point in points if point["scale"] == 1}, []
    for (detector,), own in search.group_by("detector", maintain_order=True):
        best, fresh = own.filter("is_best"), checked.get(detector)
        shape = best.select(pl.col(Shape._fields).exclude("load_factor").median()).row(0, named=True)
        rows.append(
            {
                "detector": detector,
                "worlds with a find": f"{len(best)} of {own.select(RUN).n_unique()}",
                "extra bytes, over the flow's own": fresh and f"{fresh['extra_share']:+.0%}",
                "extra MB an incident": fresh and f"{fresh['extra_bytes'] / 1e6:.2f}",
                "within budgets on fresh seeds": fresh and f"{fresh['feasible']} of {fresh['incidents']}",
                "gated there": fresh and Estimate(fresh["gated"], fresh["gated_low"], fresh["gated_high"]).text(),
                "placebo": fresh and f"{fresh['placebo_gated']:.2f}",
                "median shape": ", ".join(f"{name} {value:.2g}" for name, value in shape.items())
                if len(best)
                else None,
            }
        )
    return rows


def _bytes_against_gates(points: list[Document]) -> Figure:
    figure = new_figure(height=4)
    axes = figure.subplots()
    shown = pl.DataFrame(points).filter(2 * pl.col("feasible") >= pl.col("incidents"))
    for (detector,), own in shown.group_by("detector", maintain_order=True):
        colour, extra_mb = colour_of(detector), own["extra_bytes"].to_numpy() / 1e6
        axes.plot(extra_mb, own["gated"], color=colour, label=detector)
        axes.scatter(extra_mb, own["gated"], np.where(own["scale"] == 1, 70, 14), color=colour, clip_on=False)
        axes.fill_between(extra_mb, own["gated_low"], own["gated_high"], color=colour, alpha=0.1, linewidth=0)
        axes.plot(extra_mb, own["placebo_gated"], ":", color=colour)
    axes.set(xlabel="extra bytes in one incident, MB", ylabel="chance of being gated", ylim=(0, 1), xlim=(0, None))
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure
