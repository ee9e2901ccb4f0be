"""TLS handshakes."""

import functools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from nosgate.basics.arrays import Array, present
from nosgate.paper.features.group import FULL, Chunk, Feature, FeatureGroup, ratio


@functools.lru_cache(maxsize=4096)
def entropy_bits(name: str) -> float:
    return sum(count / len(name) * math.log2(len(name) / count) for count in Counter(name.lower()).values())


class TlsFeatures(FeatureGroup):
    features = (
        Feature(
            "tls_sni_entropy",
            "Mean entropy of the characters of the ClientHellos' server names.",
            "bits",
            FULL,
            handshakes=("tls_sni",),
        ),
        Feature(
            "tls_cert_valid_days",
            "Mean validity of the leaf certificates. TLS 1.3 hides it.",
            "days",
            FULL,
            handshakes=("tls_cert_days",),
        ),
    )

    def compute(self, chunk: Chunk) -> dict[str, Array]:
        def mean(name: str, measure: Callable[[Any], float]) -> Array:
            packets = present(chunk.packets, name)
            if not len(packets):
                return np.zeros(len(chunk))
            values = np.array([measure(value) for value in chunk.packets[name].take(packets).to_pylist()], float)
            rows = chunk.rows_of(packets)
            return ratio(chunk.sum_by_row(rows, values), chunk.sum_by_row(rows))

        return {"tls_sni_entropy": mean("tls_sni", entropy_bits), "tls_cert_valid_days": mean("tls_cert_days", float)}
