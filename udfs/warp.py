"""The attacker's time warp: move a window's gaps towards those closest to a benign reference."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, kernel

# The halvings of two searches: for the point in each slice of the reference, and for how far to move the gaps.
_POINT_HALVINGS, _SHARE_HALVINGS = 24, 16


class Reference(NamedTuple):
    gaps_us: Array  # float64, sorted
    sums_us: Array  # running sum, with a leading 0


def reference_of(gaps_us: Array) -> Reference:
    ordered = np.sort(gaps_us).astype(np.float64)
    return Reference(ordered, np.concatenate(([0.0], np.cumsum(ordered))))


@kernel
def _quantile_integral(reference: Reference, rank: float) -> float:
    """The integral of the reference's quantile function up to a fractional rank."""
    whole = min(int(rank), len(reference.gaps_us) - 1)
    return float(reference.sums_us[whole] + (rank - whole) * reference.gaps_us[whole])


@kernel
def distance_us(sorted_gaps_us: Array, reference: Reference) -> float:
    """The 1-Wasserstein distance to the reference, as the area between the two quantile functions."""
    ranks, area = len(reference.gaps_us), 0.0
    for at, gap in enumerate(sorted_gaps_us):
        low, high = at * ranks / len(sorted_gaps_us), (at + 1) * ranks / len(sorted_gaps_us)
        crossing = min(max(float(np.searchsorted(reference.gaps_us, gap)), low), high)
        area += gap * (2 * crossing - low - high)
        to_low, to_high = _quantile_integral(reference, low), _quantile_integral(reference, high)
        area += to_low + to_high - 2 * _quantile_integral(reference, crossing)
    return area / ranks


@kernel
def closest_gaps_us(count: int, reference: Reference, room_us: int) -> Array:
    """The `count` sorted gaps nearest to the reference that add up to at most `room_us`.

    Gap j stands for the j-th slice of the reference, and is best at its median. When those overflow, the cheapest
    way to fit is to move every gap to the same lower point of its slice, and past the slices' ends to scale them.
    """
    ranks = len(reference.gaps_us)
    fitting, overflowing = np.zeros(count), np.zeros(count)
    low, high, point = 0.0, 0.5, 0.5
    for attempt in range(_POINT_HALVINGS):
        gaps = np.empty(count)
        for at in range(count):
            gaps[at] = reference.gaps_us[min(int((at + point) * ranks / count), ranks - 1)]
        if gaps.sum() > room_us:
            overflowing, high = gaps, point
        elif attempt == 0:
            return gaps
        else:
            fitting, low = gaps, point
        point = (low + high) / 2
    return fitting + (overflowing - fitting) * (room_us - fitting.sum()) / (overflowing.sum() - fitting.sum())  # type: ignore[no-any-return]


@kernel
def warp_times(ts_us: Array, reference: Reference, radius_us: float, window_us: int) -> tuple[Array, float]:
    """Warp each window just far enough to lie within `radius_us`, or as close as it can get.

    Packets keep their window and their order, and gaps their ranks. Returns the new times, and the mean distance
    of those integer times over the windows with two packets or more (NaN if there are none).
    """
    warped = ts_us.copy()
    total_us, windows, first = 0.0, 0, 0
    while first < len(ts_us):
        window_end = (ts_us[first] // window_us + 1) * window_us
        stop = np.searchsorted(ts_us, window_end)
        if stop - first >= 2:
            gaps = (ts_us[first + 1 : stop] - ts_us[first : stop - 1]).astype(np.float64)
            order = np.argsort(gaps, kind="mergesort")
            sorted_gaps = gaps[order]
            if distance_us(sorted_gaps, reference) > radius_us:
                target = closest_gaps_us(len(sorted_gaps), reference, window_us - 1)
                too_little, enough = 0.0, 1.0
                for _ in range(_SHARE_HALVINGS):
                    share = (too_little + enough) / 2
                    if distance_us(sorted_gaps + share * (target - sorted_gaps), reference) > radius_us:
                        too_little = share
                    else:
                        enough = share
                sorted_gaps = np.floor(sorted_gaps + enough * (target - sorted_gaps))
                for rank in range(len(sorted_gaps)):
                    gaps[order[rank]] = sorted_gaps[rank]
                warped[first] = min(ts_us[first], window_end - 1 - int(sorted_gaps.sum()))
                for at in range(len(gaps)):
                    warped[first + at + 1] = warped[first + at] + int(gaps[at])
            total_us += distance_us(sorted_gaps, reference)
            windows += 1
        first = stop
    return warped, total_us / windows if windows else np.nan
