"""Online z-scores, with one running mean and variance for each device and feature."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.grid import Steps
from nosgate.udfs.jit import Array, kernel, lean
from nosgate.udfs.lanes import (
    WIDTH,
    aligned_rows,
    broadcast,
    load,
    maximum,
    minimum,
    require_lanes,
    sqrt,
    store,
    sum_lanes,
    zero_below,
)

# The rows of lanes that a device has in `moments`. The two sums are scratch.
MEAN, VARIANCE, DEVIATION, INVERSE_DEVIATION, SUM, SUM_OF_SQUARES = range(6)
MOMENTS = 6
# A mean that decays for days would end in denormal numbers, which are very slow on some CPUs.
_TINY_MEAN, _TINY_VARIANCE = 1e-15, 1e-30


class Normaliser(NamedTuple):
    mean_rate: float
    variance_rate: float
    epsilon: float
    clip: float
    burn_in_end: int
    is_frozen_after_burn_in: bool


def initial_moments(devices: int, epsilon: float) -> Array:
    moments = aligned_rows(devices * MOMENTS).reshape(devices, MOMENTS, WIDTH)
    moments[:, DEVIATION] = np.sqrt(epsilon)
    moments[:, INVERSE_DEVIATION] = 1 / np.sqrt(epsilon)
    return moments


@kernel
def normalise(
    steps: Steps, features: Array, idle_features: Array, rule: Normaliser, moments: Array, updates: Array, z: Array
) -> None:
    """Write each unit's z-scores to `z`, and advance `moments` and `updates` (by device, counted until the rates settle).

    `idle_features` has a row for each clique: the features of an idle flow there, for each byte/s of the clique.
    """
    require_lanes(features)
    require_lanes(idle_features)
    require_lanes(moments)
    require_lanes(z)
    unit_row, unit_device, unit_weight = steps.unit_row, steps.unit_device, steps.unit_weight
    unit_clique, unit_byte_rate = steps.unit_clique, steps.unit_byte_rate
    device_flows = np.zeros(len(updates), np.float32)
    live_devices = np.empty(len(updates) + 1, np.uint32)
    zero, one, epsilon = broadcast(0), broadcast(1), broadcast(rule.epsilon)
    low, high = broadcast(-rule.clip), broadcast(rule.clip)
    tiny_mean, tiny_variance = broadcast(_TINY_MEAN), broadcast(_TINY_VARIANCE)
    # A device's first updates are plain averages, until 1 / updates has fallen to both rates.
    warm_updates = int(1 / max(1e-12, min(rule.mean_rate, rule.variance_rate))) + 1
    warm_mean_rate, warm_variance_rate = broadcast(rule.mean_rate), broadcast(rule.variance_rate)
    for window in range(len(steps.window_id)):
        is_burn_in = steps.window_id[window] < rule.burn_in_end
        live_count = np.uint64(0)
        unit, stop = np.uint64(steps.unit_edge[window]), np.uint64(steps.unit_edge[window + 1])
        while unit < stop:
            # A device's units often follow each other, and then their sums stay in registers.
            device = np.uint32(unit_device[unit])
            first_row = device * MOMENTS
            mean, inverse_deviation = load(moments, first_row + MEAN), load(moments, first_row + INVERSE_DEVIATION)
            summed, squares, count = zero, zero, device_flows[device]
            if count == 0:
                live_devices[live_count] = device
                live_count += np.uint64(1)
            else:
                summed, squares = load(moments, first_row + SUM), load(moments, first_row + SUM_OF_SQUARES)
            while unit < stop and unit_device[unit] == device:
                is_busy = unit_row[unit] >= 0
                observed = (
                    load(features, unit_row[unit])
                    if is_busy
                    else load(idle_features, unit_clique[unit]) * broadcast(unit_byte_rate[unit])
                )
                offset = observed - mean
                score = minimum(maximum(offset * inverse_deviation, low), high)
                store(z, unit, score)
                if not is_burn_in:  # an outlier moves the moments only as far as its clipped score
                    offset = score * load(moments, first_row + DEVIATION)
                weighted = offset * broadcast(unit_weight[unit])
                summed, squares, count = summed + weighted, squares + weighted * offset, count + unit_weight[unit]
                unit += np.uint64(1)
            store(moments, first_row + SUM, summed)
            store(moments, first_row + SUM_OF_SQUARES, squares)
            device_flows[device] = count

        for at in range(live_count):
            device = live_devices[at]
            first_row = device * MOMENTS
            if is_burn_in or not rule.is_frozen_after_burn_in:
                mean_rate, variance_rate = warm_mean_rate, warm_variance_rate
                if updates[device] < warm_updates:
                    mean_rate = broadcast(max(rule.mean_rate, 1 / (updates[device] + 1)))
                    variance_rate = broadcast(max(rule.variance_rate, 1 / (updates[device] + 1)))
                    updates[device] += 1
                share = broadcast(np.float32(1) / device_flows[device])
                mean = load(moments, first_row + MEAN) + mean_rate * (load(moments, first_row + SUM) * share)
                variance = load(moments, first_row + VARIANCE)
                variance = variance + variance_rate * (load(moments, first_row + SUM_OF_SQUARES) * share - variance)
                deviation = sqrt(variance + epsilon)
                store(moments, first_row + MEAN, zero_below(mean, tiny_mean))
                store(moments, first_row + VARIANCE, zero_below(variance, tiny_variance))
                store(moments, first_row + DEVIATION, deviation)
                store(moments, first_row + INVERSE_DEVIATION, one / deviation)
            device_flows[device] = 0


@lean
def euclidean_norms(z: Array, out: Array) -> None:
    """Write the length of each row of `z` to `out`."""
    require_lanes(z)
    for unit in range(len(out)):
        lanes = load(z, unit)
        out[unit] = sum_lanes(lanes * lanes)
    for unit in range(len(out)):
        out[unit] = np.sqrt(out[unit])
