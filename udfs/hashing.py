"""Integer hashing, for hash tables and for noise that depends on no order of evaluation."""

from typing import Any

import numpy as np

from nosgate.udfs.jit import kernel

# A float64 holds 53 of a hash's 64 bits.
_SPARE_BITS, _FLOAT_STEPS = 11, 2.0**53


@kernel
def mix(seed: Any, word: Any) -> Any:
    """Fold `word` into `seed`; both become uint64. The steps and their constants are those of SplitMix64."""
    bits = (np.uint64(seed) ^ np.uint64(word)) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def normal_draw(seed: int, window: int, flow: int) -> float:
    """A standard normal draw that is a pure function of its arguments, by the Box–Muller transform."""
    radius_bits = mix(mix(mix(0, seed), window), flow)
    angle_bits = mix(radius_bits, 1)
    radius = np.sqrt(-2 * np.log(((radius_bits >> np.uint64(_SPARE_BITS)) + 1.0) / _FLOAT_STEPS))
    return float(radius * np.cos(2 * np.pi * (angle_bits >> np.uint64(_SPARE_BITS)) / _FLOAT_STEPS))
