"""The part of the `reproduce` report that answers the paper."""

from collections import Counter

import polars as pl

from nosgate.report import paper_plots
from nosgate.report.claims import PAPER_DETECTORS, STRICT, Claim, claims
from nosgate.report.evidence import INCIDENT, Evidence, recall_cells, recalls
from nosgate.report.intervals import Estimate, mean, share
from nosgate.report.page import Page
from nosgate.settings.model import REPORTED_QUANTILES
from nosgate.store.files import Document

_POINT = ["proposal", "load_factor", "epsilon_s", "delta_q_s"]
_LEAST_FOR_WORST_CASE = 10


def add_paper(page: Page, evidence: Evidence, detectors: tuple[str, ...]) -> list[Claim]:
    found, incidents = claims(evidence), evidence["incidents"]
    counts = Counter(claim.verdict for claim in found)
    page.add(
        "verdict",
        f"Of the paper's {len(found)} figures, {counts['holds']} hold, {counts['does not hold']} do not, and for "
        f"{counts['cannot tell']} we cannot tell. This rests on {incidents['feasible'].sum()} feasible incidents of "
        f"{len(incidents)}, in {len(evidence['timeline'])} runs.",
    )
    page.add("h2", "Claim by claim")
    page.add(
        "p",
        "At q = 0.999, with 95% intervals. A claim holds if our interval reaches the paper's effect and excludes no "
        "effect (the placebo, or no change). It does not hold if the interval falls short of the "
        "paper's effect. Discordants go by the exact paired test. The authors' worlds and budgets are not public, "
        "so a verdict speaks of these worlds.",
    )
    page.table(
        [
            {
                "claim": claim.claim,
                "paper": f"{claim.paper:.3g}",
                "ours": Estimate(claim.ours, claim.low, claim.high).text(".3f" if abs(claim.ours) < 0.1 else ".2f"),
                "verdict": claim.verdict,
                "beside it": claim.beside,
            }
            for claim in found
        ]
    )
    page.csv("claims", pl.DataFrame(found))
    _add_detection(page, evidence, detectors)
    _add_queues(page, evidence, detectors)
    _add_tuning(page, evidence)
    _add_sweep(page, evidence)
    page.add("h2", "Ablations of nos")
    page.table(_trial_rows(evidence["ablations"]))
    for table in (
        "incidents",
        "budgets",
        "detections",
        "detection_metrics",
        "queue_metrics",
        "tuning",
        "tuned",
        "sweep",
        "ablations",
    ):
        page.csv(table, evidence[table].drop("address", "kind", "is_estimate", strict=False))
    return found


def detection_row(evidence: Evidence, name: str, quantile: float | None) -> Document:
    outcomes = evidence.outcomes(name, quantile)
    median_s = outcomes["ttd_s"].median()
    return {
        "detector": name,
        "q": quantile or "budget",
        "false positives": f"{evidence.rate('false_positive_rate', name, quantile).value:.3%}".replace("nan%", "–"),
        **recall_cells(outcomes),
        "median TTD, s": None if median_s is None else f"{median_s:.1f}",  # type: ignore[str-bytes-safe]
        "false gates a device-day": f"{evidence.rate('false_gates_per_device_day', name, quantile).value:,.2f}",
    }


def _add_detection(page: Page, evidence: Evidence, detectors: tuple[str, ...]) -> None:
    page.add("h2", "Detection")
    page.add(
        "p",
        "Recall counts any alarm on the attacked flow during the incident, and actionable recall a gate that starts "
        "in it. Each placebo applies the same rule to the trace without the attack: that much is luck.",
    )
    page.table(
        [detection_row(evidence, name, quantile) for quantile in reversed(REPORTED_QUANTILES) for name in detectors]
    )
    page.plot(paper_plots.recall_by_world(evidence), "Recall in each world at q = 0.999.")
    page.plot(
        paper_plots.speed_and_discordants(evidence), "Time to detect, and incidents that only one detector finds."
    )
    page.add("h3", "By how loud the attacker is")
    asked = evidence["budgets"].select(*INCIDENT, "load_factor")
    tiers = (
        evidence["incidents"].join(asked, on=INCIDENT).sort("load_factor").group_by("load_factor", maintain_order=True)
    )
    page.table(
        [
            {
                "load": f"×{load}",
                "feasible": f"{tier['feasible'].sum()} of {len(tier)}",
                "distortion (benign), ms": " ".join(
                    form.format(1e3 * mean(tier[name]).value)
                    for form, name in (("{:.0f}", "distortion_s"), ("({:.0f})", "benign_distortion_s"))
                ),
                "detector": name,
                **recall_cells(evidence.outcomes(name, STRICT).join(tier, on=INCIDENT, how="semi")),
            }
            for (load,), tier in tiers
            for name in PAPER_DETECTORS
        ]
    )


def queue_rows(evidence: Evidence, gatings: tuple[str, ...]) -> list[Document]:
    rows = []
    for gating in ("none", "fifo", "oracle", *gatings):
        rows.append({"gating": gating})
        for population in ("all", "collateral"):
            tails = evidence["queue_metrics"].filter(gating=gating, population=population)["p999_ms"]
            rows[-1][f"p99.9 {population}, ms"] = f"{mean(tails).value:,.1f}"
            rows[-1][f"Δ {population}"] = (
                "" if gating == "none" else evidence.tail_change_ms(gating, population).text("+,.2f")
            )
    return rows


def _add_queues(page: Page, evidence: Evidence, detectors: tuple[str, ...]) -> None:
    page.add("h2", "Queueing")
    page.add(
        "p",
        "Means over runs. The oracle gates exactly during each attack, so it shows what a perfect detector would gain; "
        "fifo is one plain queue. Gates delay the attacker's own packets, which only the collateral figure leaves out.",
    )
    page.table(queue_rows(evidence, detectors))
    page.plot(paper_plots.queue_tails(evidence), "The change in the delay tail under gating, and recall against it.")
    page.add("h2", "Cost")
    page.plot(paper_plots.costs(evidence), "CPU time to normalise and score one flow-window, over runs.")


def _trial_rows(trials: pl.DataFrame) -> list[Document]:
    return [
        {
            "detector": detector,
            "variant": variant,
            "false positives": f"{mean(own['false_positive_rate']).value:.3%}",
            **recall_cells(own),
            "false gates a device-day": f"{mean(own['false_gates_per_device_day']).value:,.0f}",
            "Δp99.9 all, collateral, ms": ", ".join(
                f"{mean(own[name]).value:+.2f}" for name in ("p999_change_ms", "collateral_change_ms")
            ),
        }
        for (detector, variant), own in trials.group_by("detector", "variant", maintain_order=True)
    ]


def _add_tuning(page: Page, evidence: Evidence) -> None:
    page.add("h2", "Tuned beside default")
    page.add(
        "p",
        "In each run, each detector gets three values of one setting. On the validation segment, every flow's z-scores "
        "are pushed 1.5 deviations in a random direction, and the value that notices this most often is kept. No label "
        "and nothing about the attacker is used.",
    )
    page.table(_trial_rows(evidence["tuned"]))
    grid = (
        evidence["tuning"]
        .group_by("setting", "value", maintain_order=True)
        .agg(pl.mean("sensitivity"), pl.sum("is_chosen"))
    )
    page.table(
        [
            {
                "setting": setting,
                "value": f"{value:g}",
                "pushed windows noticed": f"{noticed:.1%}",
                "chosen in runs": runs,
            }
            for setting, value, noticed, runs in grid.iter_rows()
        ]
    )


def _add_sweep(page: Page, evidence: Evidence) -> None:
    sweep = evidence["sweep"].rename(lambda name: name.removeprefix("is_"))
    feasible = sweep.filter(pl.col("unmet").is_null())
    page.add("h2", "Budget sweep")
    page.plot(
        paper_plots.sweep_by_load(sweep),
        "Feasibility and recall against load, over all ε and δ_q. Dotted: the placebo.",
    )
    page.add("h3", "Each detector's worst feasible setting")
    worst = []
    for name in PAPER_DETECTORS if len(feasible) else ():
        points = list(feasible.filter(detector=name).group_by(_POINT, maintain_order=True))
        least = min(_LEAST_FOR_WORST_CASE, max(len(own) for _, own in points))
        point, own = min(
            (each for each in points if len(each[1]) >= least), key=lambda each: recalls(each[1])["recall"].value
        )
        worst.append(
            {"detector": name, **dict(zip(_POINT, point, strict=True)), "incidents": len(own), **recall_cells(own)}
        )
    page.table(worst)
    page.add("p", f"Of the settings with at least {_LEAST_FOR_WORST_CASE} feasible incidents, where any has that many.")
    page.add("h3", "Every setting: recall (placebo) / actionable recall (placebo)")
    rows = []
    for point, own in sweep.group_by(_POINT, maintain_order=True):
        tried = own.filter(detector="nos")
        unmet = ", ".join(f"{count} {name}" for name, count in Counter(tried["unmet"].drop_nulls()).items())
        row = dict(zip(_POINT, point, strict=True)) | {
            "feasible": f"{share(tried['unmet'].null_count(), len(tried)).value:.0%}",
            "unmet": unmet,
        }
        for name in PAPER_DETECTORS:
            met = own.filter(pl.col("unmet").is_null(), detector=name)
            row[name] = (
                "{:.2f} ({:.2f}) / {:.2f} ({:.2f})".format(*(each.value for each in recalls(met).values()))
                if len(met)
                else None
            )
        rows.append(row)
    page.table(rows)
