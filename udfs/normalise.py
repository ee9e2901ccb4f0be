"""Online z-scores, with one running mean and variance for each device and feature."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.grid import Steps
from nosgate.udfs.jit import Array, kernel, lean
from nosgate.udfs.lanes import WIDTH, aligned_rows, load, maximum, minimum, splat, sqrt, store, total, zero_below

# The rows of lanes that a device has in `moments`. The two sums are scratch.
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
    """Write each unit's z-scores to `z`, and advance `moments` and `updates` (by device, counted until the rates settle).

    `idle_features` has a row for each clique: the features of an idle flow there, for each byte/s of the clique.
    """
    unit_row, unit_device, unit_weight = steps.unit_row, steps.unit_device, steps.unit_weight
    unit_clique, unit_byte_rate = steps.unit_clique, steps.unit_byte_rate
    flows = np.zeros(len(updates), np.float32)
    touched = np.empty(len(updates) + 1, np.uint32)
    zero, one, epsilon = splat(0), splat(1), splat(rule.epsilon)
    low, high = splat(-rule.clip), splat(rule.clip)
    # A mean that decays for days would end in denormal numbers, which are very slow on some CPUs.
    tiny_mean, tiny_variance = splat(1e-15), splat(1e-30)
    warm_updates = int(1 / max(1e-12, min(rule.mean_rate, rule.variance_rate))) + 1
    warm_mean_rate, warm_variance_rate = splat(rule.mean_rate), splat(rule.variance_rate)
    for window in range(len(steps.window_id)):
        is_burn_in = steps.window_id[window] < rule.burn_in_end
        devices = np.uint64(0)
        unit, stop = np.uint64(steps.unit_edge[window]), np.uint64(steps.unit_edge[window + 1])
        while unit < stop:
            # A device's units often follow each other, and then their sums stay in registers.
            device = np.uint32(unit_device[unit])
            base = device * MOMENTS
            mean, inverse = load(moments, base + MEAN), load(moments, base + INVERSE_DEVIATION)
            summed, squares, count = zero, zero, flows[device]
            if count == 0:
                touched[devices] = device
                devices += np.uint64(1)
            else:
                summed, squares = load(moments, base + SUM), load(moments, base + SUM_OF_SQUARES)
            while unit < stop and unit_device[unit] == device:
                is_busy = unit_row[unit] >= 0
                x = (
                    load(features, unit_row[unit])
                    if is_busy
                    else load(idle_features, unit_clique[unit]) * splat(unit_byte_rate[unit])
                )
                d = x - mean
                score = minimum(maximum(d * inverse, low), high)
                store(z, unit, score)
                if not is_burn_in:
                    d = score * load(moments, base + DEVIATION)
                weighted = d * splat(unit_weight[unit])
                summed, squares, count = summed + weighted, squares + weighted * d, count + unit_weight[unit]
                unit += np.uint64(1)
            store(moments, base + SUM, summed)
            store(moments, base + SUM_OF_SQUARES, squares)
            flows[device] = count

        for at in range(devices):
            device = touched[at]
            base = device * MOMENTS
            if is_burn_in or not rule.is_frozen_after_burn_in:
                mean_rate, variance_rate = warm_mean_rate, warm_variance_rate
                if updates[device] < warm_updates:
                    mean_rate = splat(max(rule.mean_rate, 1 / (updates[device] + 1)))
                    variance_rate = splat(max(rule.variance_rate, 1 / (updates[device] + 1)))
                    updates[device] += 1
                share = splat(np.float32(1) / flows[device])
                mean = load(moments, base + MEAN) + mean_rate * (load(moments, base + SUM) * share)
                variance = load(moments, base + VARIANCE)
                variance = variance + variance_rate * (load(moments, base + SUM_OF_SQUARES) * share - variance)
                deviation = sqrt(variance + epsilon)
                store(moments, base + MEAN, zero_below(mean, tiny_mean))
                store(moments, base + VARIANCE, zero_below(variance, tiny_variance))
                store(moments, base + DEVIATION, deviation)
                store(moments, base + INVERSE_DEVIATION, one / deviation)
            flows[device] = 0


@lean
def euclidean_norms(z: Array, out: Array) -> None:
    for unit in range(len(out)):
        lanes = load(z, unit)
        out[unit] = total(lanes * lanes)
    for unit in range(len(out)):
        out[unit] = np.sqrt(out[unit])
