"""DNS queries and answers."""

import hashlib
from collections import OrderedDict

import numpy as np
import pyarrow.compute as pc

from nosgate.basics.arrays import Array, present
from nosgate.paper.features.group import FULL, Chunk, Feature, FeatureGroup, ratio

MEMORY_WINDOWS = 14_400
MAX_NAMES = 131_072


class DnsFeatures(FeatureGroup):
    features = (
        Feature(
            "dns_churn",
            "Distinct names asked that the device did not ask in the hour before.",
            "",
            FULL,
            handshakes=("dns_query",),
        ),
        Feature("dns_ttl_var", "Population variance of the answers' TTLs.", "s²", FULL, handshakes=("dns_ttls",)),
        Feature("dns_q", "DNS queries.", "", FULL, handshakes=("dns_query",)),
    )

    STATE = ("memory", "evicted")

    def __init__(self) -> None:
        # A hash of (device, name) -> the last two windows in which it was asked. Least recent first.
        self.asked: OrderedDict[int, tuple[int, int]] = OrderedDict()
        self.evicted = 0

    @property
    def memory(self) -> Array:
        return np.array([(key, *windows) for key, windows in self.asked.items()], np.int64).reshape(-1, 3)

    @memory.setter
    def memory(self, rows: Array) -> None:
        self.asked = OrderedDict((key, (latest, before)) for key, latest, before in rows.tolist())

    def compute(self, chunk: Chunk) -> dict[str, Array]:
        queries = present(chunk.packets, "dns_query")
        rows = chunk.rows_of(queries)
        return {
            "dns_churn": self._churn(chunk, queries, rows),
            "dns_ttl_var": _ttl_variance(chunk),
            "dns_q": chunk.sum_by_row(rows),
        }

    def _churn(self, chunk: Chunk, queries: Array, rows: Array) -> Array:
        churn = np.zeros(len(chunk))
        if not len(queries):
            return churn
        names = [name.casefold() for name in chunk.packets["dns_query"].take(queries).to_pylist()]
        windows, devices = (chunk.rows[key][rows].tolist() for key in ("window_id", "device_id"))
        for row, window, device, name in dict.fromkeys(zip(rows.tolist(), windows, devices, names, strict=True)):
            key = int.from_bytes(hashlib.blake2b(f"{device} {name}".encode(), digest_size=7).digest())
            never = window - MEMORY_WINDOWS - 1
            latest, before = self.asked.pop(key, (never, never))
            if latest < window:
                latest, before = window, latest
            self.asked[key] = latest, before
            churn[row] += before <= never
            oldest = next(iter(self.asked.values()))[0]
            if oldest <= never or len(self.asked) > MAX_NAMES:
                self.evicted += oldest > never
                self.asked.popitem(last=False)
        return churn


def _ttl_variance(chunk: Chunk) -> Array:
    responses = present(chunk.packets, "dns_ttls")
    if not len(responses):
        return np.zeros(len(chunk))
    lists = chunk.packets["dns_ttls"].take(responses).combine_chunks()
    rows = chunk.rows_of(responses)[pc.list_parent_indices(lists).to_numpy()]
    ttls = lists.flatten().fill_null(0).to_numpy().astype(np.float64)
    counts = chunk.sum_by_row(rows)
    means = ratio(chunk.sum_by_row(rows, ttls), counts)
    return ratio(chunk.sum_by_row(rows, (ttls - means[rows]) ** 2), counts)
