"""Integer hashing, for hash tables and for noise that depends on no order of evaluation."""

from typing import Any

import numpy as np

from nosgate.udfs.jit import kernel


@kernel
def mix(seed: Any, word: Any) -> Any:
    """Fold `word` into `seed`; both become uint64. The finaliser is that of SplitMix64."""
    x = (np.uint64(seed) ^ np.uint64(word)) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def normal(seed: int, window: int, flow: int) -> float:
    """A standard normal draw that is a pure function of its arguments."""
    first = mix(mix(mix(0, seed), window), flow)
    radius = np.sqrt(-2 * np.log(((first >> np.uint64(11)) + 1.0) / 2.0**53))
    return float(radius * np.cos(2 * np.pi * (mix(first, 1) >> np.uint64(11)) / 2.0**53))
