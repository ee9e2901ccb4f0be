"""Flow units that keep the sign: leaky averages of a flow's z-scores at three time scales."""

import numpy as np

from nosgate.udfs.grid import Steps
from nosgate.udfs.jit import Array, lean
from nosgate.udfs.lanes import broadcast, load, maximum, minimum, require_lanes, store, sum_lanes

RATES = (1 / 32, 1 / 128, 1 / 512)
# A flow's rows of lanes: its own slow mean and variance, since a device's flows differ, and then the averages.
MEAN, VARIANCE, FIRST_AVERAGE = range(3)
ROWS = FIRST_AVERAGE + len(RATES)
# The slow mean and variance begin as plain averages, in which their starting values weigh as much as so many windows.
_SLOW_RATE, _PRIOR_WINDOWS = 1 / 32_768, 16
# Caps a window's distance from the mean, so one outlier cannot dominate an average.
_MOST_OFFSET = 4
# Stops an idle flow's average short of the denormal numbers.
_TINY = 1e-12
# Keeps a feature that is nearly always 0, such as a DNS count, from ruling the score.
_VARIANCE_FLOOR = 0.1


@lean
def scan_signed(steps: Steps, z: Array, state: Array, ages: Array, scores: Array) -> None:
    """Score each flow by whichever of its three averages lies farthest from 0, relative to random noise.

    `state` and `ages` hold the last window's flows from index 1 on. Index 0 holds a new flow's starting values.
    """
    require_lanes(z)
    require_lanes(state)
    cell_unit, cell_previous = steps.cell_unit, steps.cell_previous
    one, floor = broadcast(1), broadcast(_VARIANCE_FLOOR)
    low, high = broadcast(-_MOST_OFFSET), broadcast(_MOST_OFFSET)
    for window in range(len(steps.window_id)):
        first = np.uint64(steps.cell_edge[window])
        for at in range(np.uint64(steps.cell_edge[window + 1]) - first):
            previous, place = np.int64(cell_previous[first + at]), np.int64(at) + 1
            source, target, age = previous * ROWS, place * ROWS, ages[previous]
            mean, variance = load(state, source + MEAN), load(state, source + VARIANCE)
            offset = minimum(maximum(load(z, cell_unit[first + at]) - mean, low), high)
            inverse_variance = one / (variance + floor)
            largest = np.float32(0)
            for scale in range(len(RATES)):
                average = load(state, source + FIRST_AVERAGE + scale)
                average = average + broadcast(RATES[scale]) * (offset - average) + broadcast(_TINY)
                store(state, target + FIRST_AVERAGE + scale, average)
                # An average at rate r of white noise has 1 / (2 / r − 1) of its variance.
                largest = max(
                    largest, sum_lanes(average * average * inverse_variance) * np.float32(2 / RATES[scale] - 1)
                )
            scores[first + at] = largest
            rate = broadcast(max(np.float32(_SLOW_RATE), np.float32(1) / (age + np.float32(_PRIOR_WINDOWS))))
            store(state, target + MEAN, mean + rate * offset)
            store(state, target + VARIANCE, variance + rate * (offset * offset - variance))
            ages[place] = age + np.float32(1)
    for cell in range(len(scores)):
        scores[cell] = np.sqrt(scores[cell])
