"""The part of the `reproduce` report that goes past the paper: nos-plus beside the other detectors, on both kinds of world."""

from collections.abc import Mapping

import polars as pl

from nosgate.paper.detectors import DEFAULT_ON_TRAFFIC, acting_quantile
from nosgate.paper.report.claims import STRICT
from nosgate.paper.report.intervals import mean
from nosgate.paper.report.page import Page
from nosgate.paper.report.paper import detection_row
from nosgate.paper.report.pooled import INCIDENT, Evidence
from nosgate.paper.report.queueing import queue_rows
from nosgate.store.files import Document


def _net(outcomes: pl.DataFrame) -> pl.Series:
    return outcomes["gated"].cast(pl.Int8) - outcomes["placebo_gated"].cast(pl.Int8)


def add_beyond(
    page: Page, paper: Evidence, family: str, households: Mapping[str, Evidence], detectors: tuple[str, ...]
) -> Document:
    page.add("h2", f"Past the paper: nos-plus in the {family} family")
    budget = max(paper.setting("alerts.budget_per_device_day"))
    page.add(
        "p",
        f"nos-plus runs on a budget of {budget:g} false alerts a device-day, and also under the paper's protocol. Net is "
        "actionable recall less its placebo. The lead is that of nos-plus on its budget, paired by incident.",
    )
    ours, rows = _net(paper.outcomes(DEFAULT_ON_TRAFFIC, None)), []
    for name, quantile in ((DEFAULT_ON_TRAFFIC, None), *((name, STRICT) for name in detectors)):
        net = _net(paper.outcomes(name, quantile))
        lead = "" if quantile is None else mean(ours - net).text("+.2f")
        rows.append(detection_row(paper, name, quantile) | {"net": mean(net).text(), "lead of nos-plus": lead})
    page.table(rows)
    page.csv("nos_plus", pl.DataFrame([{key: str(value) for key, value in row.items()} for row in rows]))

    summary: Document = {"paper_worlds": rows}
    if not households:
        return summary
    page.add("h2", "Past the paper: households, whose flows come and go")
    page.add(
        "p",
        "nos-plus runs on its default budget here, and the others at q = 0.999. A gate on any flow of the attacked device counts.",
    )
    for world, evidence in households.items():
        page.add("h3", world)
        points = [(name, acting_quantile(name, STRICT)) for name in detectors]
        summary[world] = {
            "detection": [detection_row(evidence, *point) for point in points],
            "queues": queue_rows(evidence, detectors),
        }
        page.table(summary[world]["detection"])
        by_kind = []
        for (kind,), incidents in evidence["incidents"].group_by("kind", maintain_order=True):
            by_kind.append({"gated (placebo) of": f"{len(incidents)} × {kind}"})
            for point in points:
                own = evidence.outcomes(*point).join(incidents, on=INCIDENT, how="semi")
                by_kind[-1][point[0]] = f"{own['gated'].sum()} ({own['placebo_gated'].sum()})"
        page.table(by_kind)
        page.table(summary[world]["queues"])
    for table in ("incidents", "detections", "detection_metrics", "queue_metrics"):
        page.csv(f"household_{table}", pl.concat(evidence[table] for evidence in households.values()))
    return summary
