"""Estimates with 95% intervals."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats

HOLDS, DOES_NOT_HOLD, UNDECIDED = "holds", "does not hold", "cannot tell"


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def text(self, spec: str = ".2f") -> str:
        if math.isnan(self.value):
            return "–"
        interval = f" [{self.low:{spec}}, {self.high:{spec}}]" if math.isfinite(self.low) else ""
        return f"{self.value:{spec}}{interval}"


def share(hits: float, total: float, method: str = "wilson") -> Estimate:
    if not total:
        return Estimate(math.nan, 0, 1)
    return Estimate(hits / total, *map(float, stats.binomtest(int(hits), int(total)).proportion_ci(method=method)))


def mean(values: Iterable[float | None]) -> Estimate:
    """With Student's t, over independent runs."""
    known = np.array([value for value in values if value is not None], float)
    if len(known) < 2:
        return Estimate(float(known[0]) if len(known) else math.nan, -math.inf, math.inf)
    half = float(stats.t.ppf(0.975, len(known) - 1) * stats.sem(known))
    return Estimate(float(known.mean()), float(known.mean()) - half, float(known.mean()) + half)


def paired_p(only_first: int, only_second: int) -> float:
    """McNemar's exact test, two-sided."""
    return float(stats.binomtest(only_first, only_first + only_second).pvalue) if only_first + only_second else 1.0


def verdict(ours: Estimate, claimed: float, no_effect: float, side: int = 1) -> str:
    """A claim holds if our interval reaches `claimed` and lies wholly beyond `no_effect`.

    It fails if the whole interval falls short of `claimed`, and is otherwise undecided. `side` is -1 for a claim that
    something falls.
    """
    weakest, strongest = sorted((side * ours.low, side * ours.high))
    if strongest < side * claimed:
        return DOES_NOT_HOLD
    return HOLDS if weakest > side * no_effect else UNDECIDED
