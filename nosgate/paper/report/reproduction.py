"""The report of `reproduce`: the verdicts, then each family of worlds, then what goes past the paper."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from nosgate.paper.detectors import judges_devices
from nosgate.paper.report.beyond import add_beyond
from nosgate.paper.report.claims import HOW_CLAIMS_ARE_JUDGED, Claim, claims, conditions
from nosgate.paper.report.departures import departures
from nosgate.paper.report.evasion import add_evasion
from nosgate.paper.report.intervals import DOES_NOT_HOLD, HOLDS, UNDECIDED, Estimate
from nosgate.paper.report.page import Page
from nosgate.paper.report.paper import add_control, add_cost, add_detection, add_studies
from nosgate.paper.report.pooled import Evidence
from nosgate.paper.report.queueing import add_queueing
from nosgate.settings.load import describe_settings
from nosgate.stages.graph import STAGES
from nosgate.store.files import Document

_PAPER = (
    'This is an independent test of "NOS-Gate: Queue-Aware Streaming IDS for Consumer Gateways under Timing-Controlled '
    'Evasion" by Muhammad Bilal, Omer Tariq and Hasan Ahmed, IEEE Transactions on Consumer Electronics, 2026.'
)
_PAPER_ADDRESS = "https://doi.org/10.1109/TCE.2026.3682516"
_ABOUT = {
    "paper": "was fitted so that perfect gates give about the paper's gain, by a rule that reads no detector's output and "
    "on other seeds than these. It shows whether the result can be had, and not that it is typical.",
    "home": "was fixed from benign traffic alone, with nosgate's default gate and with loud, middling and tight attackers "
    "that never overlap. It shows what remains of the result where nothing was fitted.",
    "own": "holds the worlds that you named, with their own settings.",
}
_STUDIED_TABLES = tuple(table for stage in STAGES["worlds"] if stage.is_study for table in stage.makes)
_SAVED_TABLES = ("incidents", "budgets", "detections", "detection_metrics", "queue_metrics", *_STUDIED_TABLES)


def write_reproduction(
    folder: Path,
    families: Mapping[str, Evidence],
    households: Mapping[str, Evidence],
    detectors: tuple[str, ...],
    given: Mapping[str, Any],
    is_quick: bool,
) -> Document:
    """The first family has the studies. The last one's figures also stand at the top of the returned document."""
    title = "NOS-Gate: a quick run, too small to judge the paper's claims" if is_quick else "NOS-Gate, reproduced"
    page, found = Page(title, folder), {name: claims(own) for name, own in families.items()}
    page.cite(_PAPER, _PAPER_ADDRESS)
    (first, studied), *_ = families.items()
    *_, (last, unfitted) = families.items()
    if is_quick:
        page.add(
            "caution",
            "--quick uses few seeds, and small worlds unless you named your own. It shows that everything works, and none "
            "of the verdicts below says anything about the paper. Run `nosgate reproduce` without --quick to judge it.",
        )
    for name, evidence in families.items():
        page.add("verdict", _verdict(name, evidence, found[name]))
    page.add("list", [f"The {name} family {_ABOUT[name]} {_settings_of(own)}" for name, own in families.items()])
    if given:
        page.add("p", f"Your settings, which win over the worlds' own: {describe_settings(given)}")
    _add_claims(page, found)
    page.add("h3", "Is the family a fair test?")
    page.table([{"family": name} | row for name, evidence in families.items() for row in conditions(evidence)])

    compared, summaries = tuple(name for name in detectors if not judges_devices(name)), {}
    for name, evidence in families.items():
        page.add("h2", f"The {name} family: detection")
        add_detection(page, evidence, compared)
        page.add("h2", f"The {name} family: queueing")
        summaries[name] = _summary(evidence, found[name]) | {"map": add_queueing(page, evidence, compared)}
        summaries[name]["control"] = add_control(page, evidence)
    evasion = add_evasion(page, studied, first)
    add_studies(page, studied, first)
    add_cost(page, studied)
    beyond = add_beyond(page, unfitted, last, households, detectors)
    _add_departures(page)
    _save(page, "claims", {name: pl.DataFrame(own, infer_schema_length=None) for name, own in found.items()})
    for table in _SAVED_TABLES:
        _save(page, table, {name: evidence[table] for name, evidence in families.items()})
    of_last = {key: summaries[last][key] for key in ("runs", "incidents", "infeasible_incidents", "claims")}
    return {
        "report": str(page.write()),
        "past_the_paper": beyond,
        **of_last,
        "families": summaries,
        "evasion": evasion,
    }


def _verdict(name: str, evidence: Evidence, found: list[Claim]) -> str:
    counts, feasible = Counter(claim.verdict for claim in found), evidence["incidents"]["feasible"]
    return (
        f"In the {name} family, {counts[HOLDS]} of the paper's {len(found)} claims hold, {counts[DOES_NOT_HOLD]} do not, "
        f"and for {counts[UNDECIDED]} we cannot tell. This rests on {feasible.sum()} feasible incidents of "
        f"{len(feasible)}, in {len(evidence['timeline'])} runs."
    )


def _settings_of(evidence: Evidence) -> str:
    weights, quarantines_s = (
        ", ".join(f"{each:g}" for each in evidence.setting(key)) for key in ("gate.weight", "gate.quarantine_s")
    )
    links = ", ".join(f"{bps / 1e6:g}" for bps in evidence["flows"]["link_bps"].unique().sort())
    return f"It has ω₋ = {weights}, T_g = {quarantines_s} s and links of {links} Mb/s."


def _summary(evidence: Evidence, found: list[Claim]) -> Document:
    feasible = evidence["incidents"]["feasible"]
    return {
        "runs": len(evidence["timeline"]),
        "incidents": int(feasible.sum()),
        "infeasible_incidents": int((~feasible).sum()),
        "conditions": conditions(evidence),
        "claims": [
            {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in claim._asdict().items()
            }
            for claim in found
        ],
    }


def _add_claims(page: Page, found: Mapping[str, list[Claim]]) -> None:
    page.add("h2", "Claim by claim")
    page.add("p", HOW_CLAIMS_ARE_JUDGED)
    rows = []
    for same in zip(*found.values(), strict=True):
        rows.append({"claim": same[0].claim, "in the paper": f"{same[0].paper:.3g}"})
        for family, claim in zip(found, same, strict=True):
            ours = Estimate(claim.ours, claim.low, claim.high).text(".3f" if abs(claim.ours) < 0.2 else ".2f")
            rows[-1] |= {f"{family} family": ours, f"verdict, {family}": claim.verdict}
    page.table(rows)
    page.add("p", "The claims' CSV files, beside this page, add each figure's placebo, test or references.")


def _save(page: Page, table: str, by_family: Mapping[str, pl.DataFrame]) -> None:
    """Families never share a file. The last one with rows has the plain name, and any other has its own name in front."""
    *others, last = [name for name, rows in by_family.items() if len(rows)] or list(by_family)[-1:]
    for name in (*others, last):
        rows = by_family[name].drop("address", "kind", "is_estimate", strict=False)
        page.csv(table if name == last else f"{name}_{table}", rows)


def _add_departures(page: Page) -> None:
    page.add("h2", "Every departure from the paper")
    for title, rows in departures().items():
        page.add("h3", title)
        page.table([{"ours": ours.replace("`", ""), "why": why.replace("`", "")} for ours, why in rows])
