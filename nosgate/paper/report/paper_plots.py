"""The paper's figures, drawn from our runs."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nosgate.paper.report.claims import CONTROL, PAPER_DETECTORS, PAPER_GAIN_MS, STRICT, discordant
from nosgate.paper.report.page import COLOURS, new_figure
from nosgate.paper.report.pooled import Evidence, recalls

_SHOWN = (*PAPER_DETECTORS, CONTROL)
COLOUR_OF = dict(zip((*_SHOWN, "nos-plus"), COLOURS, strict=False)) | {"oracle": "#555555", "fifo": "#aaaaaa"}


def colour_of(name: str) -> str:
    """Plug-ins share the last colour."""
    return COLOUR_OF.get(name, COLOURS[-1])


def grouped_bars(axes: Axes, groups: Sequence[str], series: Mapping[str, Sequence[float]]) -> list[np.ndarray]:
    """Returns where each series' bars stand."""
    width, places = 0.8 / len(series), []
    for at, (name, values) in enumerate(series.items()):
        places.append(np.arange(len(groups)) + (at + 0.5) * width - 0.4)
        axes.bar(places[-1], values, width, label=name, color=COLOUR_OF.get(name, COLOURS[at % len(COLOURS)]))
    axes.set_xticks(range(len(groups)), groups)
    return places


def recall_by_world(evidence: Evidence) -> Figure:
    figure = new_figure(height=4.6)
    for axes, (name, label) in zip(
        figure.subplots(2), (("alarmed", "recall"), ("gated", "actionable recall")), strict=True
    ):
        worlds = evidence["timeline"].select("world").unique(maintain_order=True)
        means = {
            detector: worlds.join(
                evidence.outcomes(detector, STRICT).group_by("world").agg(pl.mean(name, f"placebo_{name}")),
                on="world",
                how="left",
                maintain_order="left",
            ).fill_null(0)
            for detector in PAPER_DETECTORS
        }
        places = grouped_bars(
            axes, worlds["world"].to_list(), {detector: own[name].to_list() for detector, own in means.items()}
        )
        placebo = np.concatenate([own[f"placebo_{name}"] for own in means.values()])
        axes.plot(np.concatenate(places), placebo, "k_", markersize=10, label="placebo", clip_on=False)
        axes.set(ylabel=label, ylim=(0, 1))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def speed_and_discordants(evidence: Evidence) -> Figure:
    figure = new_figure()
    left, right = figure.subplots(1, 2)
    times = [evidence.outcomes(name, STRICT)["ttd_s"].drop_nulls().to_numpy() for name in PAPER_DETECTORS]
    left.boxplot(times, tick_labels=PAPER_DETECTORS, medianprops={"color": "black"})
    left.set(ylabel="time to the first alarm, s")
    wins, losses = zip(*(discordant(evidence, name) for name in PAPER_DETECTORS[1:]), strict=True)
    grouped_bars(right, PAPER_DETECTORS[1:], {"only nos": wins, "only the baseline": losses})
    right.set(ylabel="incidents found", ylim=(0, 1.05 * max(1, *wins, *losses)))
    right.locator_params(axis="y", integer=True)
    right.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def queue_tails(evidence: Evidence) -> Figure:
    figure, gatings = new_figure(height=3.4), (*_SHOWN, "oracle")
    *panels, trade_off = figure.subplots(1, 3)
    for axes, population in zip(panels, ("all", "collateral"), strict=True):
        changes = [evidence.tail_change_ms(name, population) for name in gatings]
        errors = [np.nan_to_num(change.high - change.value, posinf=0) for change in changes]
        axes.barh(
            gatings, [change.value for change in changes], xerr=errors, color=[COLOUR_OF[name] for name in gatings]
        )
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(xlabel=f"Δp99.9 of {population} packets, ms")
        axes.invert_yaxis()
    for name in _SHOWN:
        point = evidence.tail_change_ms(name, "all").value, recalls(evidence.outcomes(name, STRICT))["recall"].value
        trade_off.plot(*point, "o", color=COLOUR_OF[name], label=name)
    trade_off.plot(PAPER_GAIN_MS["all"], 0.952, "*", color=COLOUR_OF["nos"], markersize=11, label="nos in the paper")
    trade_off.set(xlabel="Δp99.9 of all packets, ms", ylabel="recall", ylim=(0, 1.05))
    trade_off.legend(frameon=False, fontsize="small", loc="lower left")
    return figure


def costs(evidence: Evidence) -> Figure:
    figure = new_figure(6, 2.6)
    axes, runs = figure.subplots(), [evidence.costs_us(name) for name in PAPER_DETECTORS]
    levels = {"mean": np.mean(runs, 1), "p90": np.quantile(runs, 0.9, 1), "max": np.max(runs, 1)}
    grouped_bars(axes, PAPER_DETECTORS, {name: values.tolist() for name, values in levels.items()})
    axes.set(ylabel="µs a row", yscale="log")
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def sweep_by_load(sweep: pl.DataFrame) -> Figure:
    figure = new_figure()
    bursts = sweep.filter(proposal="bursts")
    feasibility, *panels = figure.subplots(1, 3)
    for (epsilon_s,), own in bursts.group_by("epsilon_s", maintain_order=True):
        means = own.group_by("load_factor", maintain_order=True).agg(pl.col("unmet").is_null().mean())
        feasibility.plot(*means, "o-", label=f"ε = {epsilon_s} s", color=str(min(0.7, 0.007 / epsilon_s)))
    feasibility.set(xlabel="load factor", ylabel="feasible share", ylim=(0, 1.05))
    feasibility.legend(frameon=False, fontsize="small")
    for axes, (name, label) in zip(panels, (("alarmed", "recall"), ("gated", "actionable recall")), strict=True):
        for detector in PAPER_DETECTORS:
            own = bursts.filter(pl.col("unmet").is_null(), detector=detector)
            means = own.group_by("load_factor", maintain_order=True).agg(pl.mean(name, f"placebo_{name}"))
            axes.plot(means["load_factor"], means[name], "o-", color=COLOUR_OF[detector], label=detector)
            axes.plot(means["load_factor"], means[f"placebo_{name}"], ":", color=COLOUR_OF[detector])
        axes.set(xlabel="load factor", ylabel=label, ylim=(0, 1.05))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure
