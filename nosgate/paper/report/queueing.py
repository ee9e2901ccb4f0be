"""What gates do to the delay tail in one family of worlds: as shipped, over the map, and against a plain queue."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from nosgate.paper.report import paper_plots
from nosgate.paper.report.intervals import mean
from nosgate.paper.report.page import Page, new_figure
from nosgate.paper.report.pooled import Evidence
from nosgate.store.files import Document

_POINT = ("load_factor", "gating", "quarantine_s", "weight")
_CHANGES = {"p999_change_ms": "all packets", "collateral_change_ms": "collateral"}
_FULL_COLOUR_MS = 10.0  # about three times the paper's gain


def add_queueing(page: Page, evidence: Evidence, detectors: tuple[str, ...]) -> list[Document]:
    """Returns the map, a row for each point."""
    page.add(
        "p",
        "These are means over runs. The oracle gates exactly during each attack, so it shows what a perfect detector "
        "would gain, and fifo is one plain queue. Gates delay the attacker's own packets, which only the collateral "
        "figure leaves out.",
    )
    page.table(queue_rows(evidence, detectors))
    page.plot(paper_plots.queue_tails(evidence), "The change in the delay tail under gating, and recall against it.")
    if evidence["queue_metrics"]["loss_rate"].sum():
        page.add(
            "p", "These links drop packets. Every delay here, in the map too, is that of the packets that were sent."
        )
    points = _map_points(evidence["gate_map"])
    _add_map(page, points)
    _add_plain_queue(page, evidence)
    return points


def queue_rows(evidence: Evidence, gatings: tuple[str, ...]) -> list[Document]:
    rows, has_loss = [], bool(evidence["queue_metrics"]["loss_rate"].sum())
    for gating in ("none", "fifo", "oracle", *gatings):
        row = {"gating": gating}
        for population in ("all", "collateral"):
            own = evidence["queue_metrics"].filter(gating=gating, population=population)
            row[f"p99.9 {population}, ms"] = f"{mean(own['p999_ms']).value:,.1f}"
            row[f"Δ {population}"] = (
                "" if gating == "none" else evidence.tail_change_ms(gating, population).text("+,.2f")
            )
            if has_loss:
                row[f"lost, {population}"] = f"{mean(own['loss_rate']).value:.2%}"
        rows.append(row)
    return rows


def _map_points(gate_map: pl.DataFrame) -> list[Document]:
    points = []
    for point, own in gate_map.group_by(_POINT, maintain_order=True):
        changes = {name: mean(own[name]) for name in _CHANGES}
        row: Document = dict(zip(_POINT, point, strict=True)) | {"runs": len(own)}
        for name, change in changes.items():
            row |= {name: change.value, f"is_{name.removesuffix('_ms')}_clear": bool(change.high < 0 or change.low > 0)}
        points.append(row | {"shortens_both": all(change.high < 0 for change in changes.values())})
    return points


def _add_map(page: Page, points: Sequence[Document]) -> None:
    page.add("h3", "Where gates shorten the tail")
    page.add(
        "p",
        "Every incident is given the same load, with ε and δ_q too loose to bind, and the gates of nos are replayed with "
        f"each weight ω₋ and quarantine T_g. Each cell is the mean change in p99.9 over {points[0]['runs']} runs, in ms. "
        "A figure in brackets has a 95% interval that includes 0. A frame marks where both tails are clearly shorter, "
        "which is the paper's claim.",
    )
    page.plot(_map_figure(points), "Blue is a shorter tail and red a longer one. The last column has perfect gates.")
    for gating, label in (("nos", "the gates of nos"), ("oracle", "perfect gates")):
        own = [point for point in points if point["gating"] == gating]
        page.add(
            "p",
            f"With {label}, both tails are clearly shorter at {sum(p['shortens_both'] for p in own)} of {len(own)} points.",
        )


def _map_figure(points: Sequence[Document]) -> Figure:
    loads, weights = (sorted({point[name] for point in points}) for name in ("load_factor", "weight"))
    quarantines_s = [*sorted({point["quarantine_s"] for point in points} - {None}), None]
    by_place = {(point["load_factor"], point["weight"], point["quarantine_s"]): point for point in points}
    figure = new_figure(10.5, 5.2)
    panels = figure.subplots(len(_CHANGES), len(loads), sharex=True, sharey=True, squeeze=False)
    for row, (name, label) in zip(panels, _CHANGES.items(), strict=True):
        for axes, load in zip(row, loads, strict=True):
            cells = [[by_place[load, weight, quarantine_s] for quarantine_s in quarantines_s] for weight in weights]
            values = np.array([[cell[name] for cell in line] for line in cells])
            axes.imshow(values, cmap="RdBu_r", vmin=-_FULL_COLOUR_MS, vmax=_FULL_COLOUR_MS, aspect="auto")
            for (y, x), value in np.ndenumerate(values):
                text = f"{value:+.1f}" if abs(value) < 100 else f"{value:+,.0f}"
                shown = text if cells[y][x][f"is_{name.removesuffix('_ms')}_clear"] else f"({text})"
                colour = "white" if abs(value) > 0.6 * _FULL_COLOUR_MS else "black"
                axes.text(x, y, shown, ha="center", va="center", fontsize="small", color=colour)
                if cells[y][x]["shortens_both"]:
                    axes.plot(
                        x + 0.46 * np.array([-1, 1, 1, -1, -1]),
                        y + 0.44 * np.array([-1, -1, 1, 1, -1]),
                        "k",
                        linewidth=1,
                    )
            axes.set_title(f"{label}, load ×{load:g}", fontsize="medium")
            axes.set_xticks(
                range(len(quarantines_s)), ["perfect" if each is None else f"{each:g} s" for each in quarantines_s]
            )
            axes.set_yticks(range(len(weights)), [f"{weight:g}" for weight in weights])
        row[0].set_ylabel("gated weight ω₋")
    figure.supxlabel("quarantine T_g", fontsize="medium")
    return figure


def _add_plain_queue(page: Page, evidence: Evidence) -> None:
    page.add("h3", "A plain queue against a fair one")
    tails = evidence["tails"].with_columns(
        (pl.col(name) / pl.sum(name).over("world", "seed", "gating")).alias(f"{name}_share")
        for name in ("packets", "tail_packets")
    )
    rows = []
    for (process,), own in tails.sort("process").group_by("process", maintain_order=True):
        row = {"benign flows": process, "share of packets": f"{mean(own['packets_share']).value:.0%}"}
        for gating, queue in (("none", "fair"), ("fifo", "plain")):
            of_queue = own.filter(gating=gating)
            row[f"p99.9 in a {queue} queue, ms"] = f"{mean(of_queue['p999_ms']).value:,.1f}"
            row[f"share of its tail, {queue}"] = f"{mean(of_queue['tail_packets_share'].fill_nan(None)).value:.0%}"
        rows.append(row)
    change = evidence.tail_change_ms("fifo", "collateral")
    text = f"A plain queue changes the collateral tail by {change.text('+,.1f')} ms."
    in_fair_tail = tails.filter(gating="none")
    if (
        change.value < 0
        and 2 * in_fair_tail.filter(process="bursty")["tail_packets"].sum() > in_fair_tail["tail_packets"].sum()
    ):
        text += (
            " Both queues do the same work, and only share out the waiting differently. A fair queue makes a flow that "
            "sends a burst wait for all of that burst itself, while newer packets of other flows pass it. A plain queue "
            "lets nothing pass, so it spreads the wait over everyone. p99.9 counts only the longest waits, so it favours "
            "the plain queue, and does not show what the fair one does for the steady flows."
        )
    page.add("p", f"{text} The table, from seed 0, shows who waits.")
    page.table(rows)
