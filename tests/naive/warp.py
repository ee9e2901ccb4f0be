"""The attacker's time warp, by trying every small step."""

import numpy as np
from scipy.stats import wasserstein_distance

from naive import WINDOW_US

STEPS = 200


def warped_window(ts_us, reference_us, target_us, radius_us):
    """Move one window's gaps towards the sorted `target_us`, rank by rank, until they are within the radius."""
    gaps = np.diff(ts_us)
    rank = np.argsort(np.argsort(gaps, kind="stable"))
    for share in np.linspace(0, 1, STEPS + 1):
        moved = gaps + share * (target_us[rank] - gaps)
        if wasserstein_distance(moved, reference_us) <= radius_us:
            break
    last_us = (ts_us[0] // WINDOW_US + 1) * WINDOW_US - 1
    return min(ts_us[0], last_us - moved.sum()) + np.cumsum([0, *moved])
