"""The paper's claims (doi:10.1109/TCE.2026.3682516, section V), each beside our figure."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nosgate.paper.report.intervals import DOES_NOT_HOLD, HOLDS, UNDECIDED, Estimate, mean, paired_p, share, verdict
from nosgate.paper.report.pooled import Evidence, recalls
from nosgate.store.files import Document

STRICT = 0.999
PAPER_DETECTORS = ("nos", "tinygru", "kitnet", "autoencoder")
CONTROL = "ewma"
PAPER_GAIN_MS = {"all": -3.24, "collateral": -3.16}
_BASELINES = PAPER_DETECTORS[1:]
_RECALL = {"nos": 0.952, "tinygru": 0.857, "kitnet": 0.762, "autoencoder": 0.762}
_DISCORDANT = {"kitnet": (5, 1), "tinygru": (3, 1), "autoencoder": (5, 1)}
_TAIL_CHANGE_MS = {
    **{("nos", population): gain_ms for population, gain_ms in PAPER_GAIN_MS.items()},
    ("kitnet", "all"): 0.30,
    ("autoencoder", "all"): 0.91,
}
_COST_US = {"nos": 2.09, "autoencoder": 2.03, "kitnet": 11.68, "tinygru": 31.10}
_FALSE_POSITIVES = 1 - STRICT
_USEFUL_RECALL = 0.85  # about that of the paper's best baseline
_ABOUT = 0.25  # a rate is "about" its target when it is within this share of it
HOW_CLAIMS_ARE_JUDGED = (
    "Figures are at q = 0.999, with 95% intervals. A claim of size holds if our interval reaches the paper's effect and "
    "excludes no effect, which is the placebo or no change. It does not hold if the interval falls short. A baseline's "
    "recall also fails if it is clearly higher than the paper's, since the paper's point is that the baselines miss "
    "attacks. A claim of direction holds if the whole interval lies on its side of 0. Discordants go by the exact paired "
    "test. Costs were measured on another machine, so the paper's are read as upper bounds."
)


class Claim(NamedTuple):
    claim: str
    paper: float
    ours: float
    low: float
    high: float
    verdict: str
    beside: str


def discordant(evidence: Evidence, other: str, outcome: str = "alarmed") -> tuple[int, int]:
    """The incidents that only `nos` has this outcome in, and those that only the other detector has."""
    nos, others = (evidence.outcomes(name, STRICT)[outcome] for name in ("nos", other))
    return int((nos & ~others).sum()), int((others & ~nos).sum())


def claims(evidence: Evidence) -> list[Claim]:
    kinds = (_recalls, _discordants, _tail_sizes, _costs, _tail_directions, _false_positives)
    return [claim for kind in kinds for claim in kind(evidence)]


def _recalls(evidence: Evidence) -> Iterator[Claim]:
    for name, paper in _RECALL.items():
        own = recalls(evidence.outcomes(name, STRICT))
        beside = ", ".join(f"{label} {estimate.value:.2f}" for label, estimate in list(own.items())[1:])
        is_too_high = name in _BASELINES and own["recall"].low > paper
        outcome = DOES_NOT_HOLD if is_too_high else verdict(own["recall"], paper, own["placebo"].value)
        yield Claim(f"Recall of {name}", paper, *own["recall"], outcome, beside)


def _discordants(evidence: Evidence) -> Iterator[Claim]:
    for name, (wins, losses) in _DISCORDANT.items():
        ours = discordant(evidence, name)
        won, paper = share(ours[0], sum(ours), "exact"), wins / (wins + losses)
        beside = f"{ours[0]}:{ours[1]} against the paper's {wins}:{losses}; exact McNemar p = {paired_p(*ours):.2g}"
        # The paper offers these counts for their direction, and not for their ratio.
        outcome = UNDECIDED if paired_p(*ours) >= 0.05 else HOLDS if ours[0] > ours[1] else DOES_NOT_HOLD
        yield Claim(f"nos wins most discordants from {name}", paper, *won, outcome, beside)


def _references(evidence: Evidence, population: str) -> str:
    return ", ".join(f"{each} {evidence.tail_change_ms(each, population).text('+.2f')}" for each in ("oracle", "fifo"))


def _tail_sizes(evidence: Evidence) -> Iterator[Claim]:
    for (name, population), paper in _TAIL_CHANGE_MS.items():
        change = evidence.tail_change_ms(name, population)
        outcome = verdict(change, paper, 0, int(np.sign(paper)))
        claim = f"Δp99.9 of {population} packets under {name}, ms"
        yield Claim(claim, paper, *change, outcome, _references(evidence, population))


def _shortens(change: Estimate) -> str:
    return HOLDS if change.high < 0 else DOES_NOT_HOLD if change.low >= 0 else UNDECIDED


def _tail_directions(evidence: Evidence) -> Iterator[Claim]:
    for population, paper in PAPER_GAIN_MS.items():
        change = evidence.tail_change_ms("nos", population)
        yield Claim(f"nos shortens the tail of {population} packets at all", paper, *change, _shortens(change), "")
    both = {
        name: {_shortens(evidence.tail_change_ms(name, population)) for population in PAPER_GAIN_MS}
        for name in PAPER_DETECTORS
    }
    rivals = [name for name in _BASELINES if both[name] == {HOLDS}]
    outcome = (
        DOES_NOT_HOLD if rivals or DOES_NOT_HOLD in both["nos"] else HOLDS if both["nos"] == {HOLDS} else UNDECIDED
    )
    claim = "Only nos shortens both tails: baselines that do"
    yield Claim(claim, 0.0, float(len(rivals)), -math.inf, math.inf, outcome, ", ".join(rivals))


def conditions(evidence: Evidence) -> list[Document]:
    """No claims of the paper, but what a family must show for its verdicts to be a fair test of them."""
    recall = recalls(evidence.outcomes("nos", STRICT))["recall"]
    is_enough = HOLDS if recall.low >= _USEFUL_RECALL else DOES_NOT_HOLD if recall.high < _USEFUL_RECALL else UNDECIDED
    rows = [
        {"condition": f"nos has a recall of at least {_USEFUL_RECALL}", "ours": recall.text(), "verdict": is_enough}
    ]
    for population in PAPER_GAIN_MS:
        change = evidence.tail_change_ms("oracle", population)
        condition = f"Perfect gates shorten the tail of {population} packets, ms"
        rows.append({"condition": condition, "ours": change.text("+.2f"), "verdict": _shortens(change)})
    return rows


def _costs(evidence: Evidence) -> Iterator[Claim]:
    for name, paper in _COST_US.items():
        costs = evidence.costs_us(name)
        cost = mean(costs)
        outcome = HOLDS if cost.high <= paper else DOES_NOT_HOLD if cost.low > paper else UNDECIDED
        beside = f"p90 {np.quantile(costs, 0.9):.3g}, max {max(costs):.3g}"
        yield Claim(f"Cost of {name} is at most, µs a row", paper, *cost, outcome, beside)


def _false_positives(evidence: Evidence) -> Iterator[Claim]:
    rate = evidence.rate("false_positive_rate", "nos", STRICT)
    least, most = _FALSE_POSITIVES * (1 - _ABOUT), _FALSE_POSITIVES * (1 + _ABOUT)
    is_inside, is_outside = least <= rate.low <= rate.high <= most, rate.high < least or rate.low > most
    outcome = HOLDS if is_inside else DOES_NOT_HOLD if is_outside else UNDECIDED
    percent = Estimate(*(100 * each for each in rate))
    yield Claim("False positives of nos are about, %", 0.1, *percent, outcome, f"within {_ABOUT:.0%} of it counts")
