"""The paper's claims (doi:10.1109/TCE.2026.3682516, section V), each beside our figure."""

from typing import NamedTuple

import numpy as np

from nosgate.report.evidence import Evidence, recalls
from nosgate.report.intervals import Estimate, mean, paired_p, share, verdict

STRICT = 0.999
PAPER_DETECTORS = ("nos", "tinygru", "kitnet", "autoencoder")
_RECALL = {"nos": 0.952, "tinygru": 0.857, "kitnet": 0.762, "autoencoder": 0.762}
_DISCORDANT = {"kitnet": (5, 1), "tinygru": (3, 1), "autoencoder": (5, 1)}
_TAIL_CHANGE_MS = {
    ("nos", "all"): -3.24,
    ("nos", "collateral"): -3.16,
    ("kitnet", "all"): 0.30,
    ("autoencoder", "all"): 0.91,
}
_COST_US = {"nos": 2.09, "autoencoder": 2.03, "kitnet": 11.68, "tinygru": 31.10}


class Claim(NamedTuple):
    claim: str
    paper: float
    ours: float
    low: float
    high: float
    verdict: str
    beside: str


def discordant(evidence: Evidence, baseline: str, quantile: float = STRICT) -> tuple[int, int]:
    """The incidents that only `nos` alarms on, and those that only the baseline does."""
    nos, other = (evidence.outcomes(name, quantile)["alarmed"] for name in ("nos", baseline))
    return int((nos & ~other).sum()), int((other & ~nos).sum())


def claims(evidence: Evidence) -> list[Claim]:
    found = []
    for name, paper in _RECALL.items():
        own = recalls(evidence.outcomes(name, STRICT))
        beside = ", ".join(f"{label} {estimate.value:.2f}" for label, estimate in list(own.items())[1:])
        found.append(
            Claim(
                f"Recall of {name}", paper, *own["recall"], verdict(own["recall"], paper, own["placebo"].value), beside
            )
        )
    for name, (wins, losses) in _DISCORDANT.items():
        ours = discordant(evidence, name)
        won, paper = share(ours[0], sum(ours), "exact"), wins / (wins + losses)
        beside = f"{ours[0]}:{ours[1]} against the paper's {wins}:{losses}; exact McNemar p = {paired_p(*ours):.2g}"
        # The paper offers these counts for their direction, and not for their ratio.
        outcome = "cannot tell" if paired_p(*ours) >= 0.05 else "holds" if ours[0] > ours[1] else "does not hold"
        found.append(Claim(f"nos wins most discordants from {name}", paper, *won, outcome, beside))
    for (name, population), paper in _TAIL_CHANGE_MS.items():
        change = evidence.tail_change_ms(name, population)
        beside = ", ".join(
            f"{each} {evidence.tail_change_ms(each, population).value:+.2f}" for each in ("oracle", "fifo")
        )
        claim = f"Δp99.9 of {population} packets under {name}, ms"
        found.append(Claim(claim, paper, *change, verdict(change, paper, 0, int(np.sign(paper))), beside))
    for name, paper in _COST_US.items():
        costs = evidence.costs_us(name)
        cost: Estimate = mean(costs)
        # Another machine and language, so the claim is read as an upper bound.
        outcome = "holds" if cost.high <= paper else "does not hold" if cost.low > paper else "cannot tell"
        beside = f"p90 {np.quantile(costs, 0.9):.3g}, max {max(costs):.3g}"
        found.append(Claim(f"Cost of {name} is at most, µs a row", paper, *cost, outcome, beside))
    return found
