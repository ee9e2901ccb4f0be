"""Online z-scores, with one running mean and variance for each device and feature."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.grid import Steps
from nosgate.udfs.jit import Array, kernel
from nosgate.udfs.lanes import WIDTH, aligned_rows, load, maximum, minimum, splat, sqrt, store, total, zero_below

# The rows of lanes that a device has in `moments`. The two sums are 0 between windows.
MEAN, VARIANCE, DEVIATION, INVERSE_DEVIATION, SUM, SUM_OF_SQUARES = range(6)
MOMENTS = 6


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
    """Write each unit's z-scores to `z`, and advance `moments` and `updates` (int64, by device).

    `idle_features` has a row for each clique: the features of an idle flow there, for each byte/s of the clique.
    """
    unit_row, unit_device, unit_weight = steps.unit_row, steps.unit_device, steps.unit_weight
    flows = np.zeros(len(updates), np.float32)
    touched = np.empty(len(updates) + 1, np.uint32)
    zero, one, epsilon = splat(0), splat(1), splat(rule.epsilon)
    low, high = splat(-rule.clip), splat(rule.clip)
    # A mean that decays for days would end in denormal numbers, which are very slow on some CPUs.
    tiny_mean, tiny_variance = splat(1e-15), splat(1e-30)
    warm_updates = 1 / min(rule.mean_rate, rule.variance_rate)
    for window in range(len(steps.window_id)):
        is_burn_in = steps.window_id[window] < rule.burn_in_end
        devices = np.uint64(0)
        for unit in range(np.uint64(steps.unit_edge[window]), np.uint64(steps.unit_edge[window + 1])):
            device = np.uint32(unit_device[unit])
            base = device * MOMENTS
            if unit_row[unit] >= 0:
                x = load(features, unit_row[unit])
            else:
                x = load(idle_features, steps.unit_clique[unit]) * splat(steps.unit_byte_rate[unit])
            d = x - load(moments, base + MEAN)
            score = minimum(maximum(d * load(moments, base + INVERSE_DEVIATION), low), high)
            store(z, unit, score)
            if not is_burn_in:
                d = score * load(moments, base + DEVIATION)
            weighted = d * splat(unit_weight[unit])
            store(moments, base + SUM, load(moments, base + SUM) + weighted)
            store(moments, base + SUM_OF_SQUARES, load(moments, base + SUM_OF_SQUARES) + weighted * d)
            touched[devices] = device
            devices += np.uint64(flows[device] == 0)
            flows[device] += unit_weight[unit]

        for at in range(devices):
            device = touched[at]
            base = device * MOMENTS
            if is_burn_in or not rule.is_frozen_after_burn_in:
                mean_rate, variance_rate = rule.mean_rate, rule.variance_rate
                if updates[device] < warm_updates:
                    mean_rate = max(mean_rate, 1 / (updates[device] + 1))
                    variance_rate = max(variance_rate, 1 / (updates[device] + 1))
                share = splat(np.float32(1) / flows[device])
                mean = load(moments, base + MEAN) + splat(mean_rate) * (load(moments, base + SUM) * share)
                variance = load(moments, base + VARIANCE)
                variance = variance + splat(variance_rate) * (load(moments, base + SUM_OF_SQUARES) * share - variance)
                deviation = sqrt(variance + epsilon)
                store(moments, base + MEAN, zero_below(mean, tiny_mean))
                store(moments, base + VARIANCE, zero_below(variance, tiny_variance))
                store(moments, base + DEVIATION, deviation)
                store(moments, base + INVERSE_DEVIATION, one / deviation)
                updates[device] += 1
            store(moments, base + SUM, zero)
            store(moments, base + SUM_OF_SQUARES, zero)
            flows[device] = 0


@kernel
def euclidean_norms(z: Array, out: Array) -> None:
    for unit in range(len(out)):
        lanes = load(z, unit)
        out[unit] = total(lanes * lanes)
    for unit in range(len(out)):
        out[unit] = np.sqrt(out[unit])
