"""The parts of the `reproduce` report on detection: the paper's comparison, the control, and the studies."""

from collections import Counter

import polars as pl

from nosgate.paper.report import paper_plots
from nosgate.paper.report.claims import CONTROL, PAPER_DETECTORS, STRICT, discordant
from nosgate.paper.report.intervals import mean, paired_p, share
from nosgate.paper.report.page import Page
from nosgate.paper.report.pooled import INCIDENT, Evidence, recall_cells, recalls
from nosgate.settings.model import REPORTED_QUANTILES
from nosgate.store.files import Document

_POINT = ["proposal", "load_factor", "epsilon_s", "delta_q_s"]
_LEAST_FOR_WORST_CASE = 10


def add_studies(page: Page, evidence: Evidence, family: str) -> None:
    page.add("h2", f"Studies of the {family} family, on seed 0")
    _add_tuning(page, evidence)
    _add_sweep(page, evidence)
    page.add("h3", "Ablations of nos")
    page.table(_trial_rows(evidence["ablations"]))


def add_cost(page: Page, evidence: Evidence) -> None:
    page.add("h2", "Cost")
    page.plot(paper_plots.costs(evidence), "CPU time to normalise and score one flow-window, over runs.")


def add_control(page: Page, evidence: Evidence) -> list[Document]:
    page.add("h3", "What the spiking dynamics add")
    page.add(
        "p",
        f"{CONTROL} is a moving average of the same evidence that nos gets, with no saturation and no recovery. Each "
        f"difference is nos less {CONTROL}, paired by incident or by run.",
    )
    rows = []
    for outcome, label in (("alarmed", "incidents with an alarm"), ("gated", "incidents with a gate")):
        counts = discordant(evidence, CONTROL, outcome)
        shares = (
            recalls(evidence.outcomes(name, STRICT))["recall" if outcome == "alarmed" else "actionable"]
            for name in ("nos", CONTROL)
        )
        difference = f"only nos {counts[0]}, only {CONTROL} {counts[1]}; p = {paired_p(*counts):.2g}"
        rows.append([label, *(f"{each.value:.2f}" for each in shares), difference])
    rates = [
        evidence["detection_metrics"].filter(detector=name, quantile=STRICT)["false_gates_per_device_day"]
        for name in ("nos", CONTROL)
    ]
    rows.append(
        [
            "false gates a device-day",
            *(f"{mean(own).value:.1f}" for own in rates),
            mean(rates[0] - rates[1]).text("+.1f"),
        ]
    )
    for population in ("all", "collateral"):
        changes = (f"{evidence.tail_change_ms(name, population).value:+.2f}" for name in ("nos", CONTROL))
        rows.append(
            [
                f"Δp99.9 of {population} packets, ms",
                *changes,
                evidence.tail_change_ms("nos", population, CONTROL).text("+.2f"),
            ]
        )
    table = [dict(zip(("figure", "nos", CONTROL, "difference"), row, strict=True)) for row in rows]
    page.table(table)
    return table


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


def add_detection(page: Page, evidence: Evidence, detectors: tuple[str, ...]) -> None:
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
                "load": f"×{load:g}",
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
    page.add("h3", "Tuned beside default")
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
    page.add("h3", "Budget sweep")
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
