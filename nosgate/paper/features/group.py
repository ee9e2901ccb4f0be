"""What a group of features is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array

FULL = ("full",)
TIMING = ("full", "timing")
EVERY_CONTRACT = ("full", "timing", "flowlog")


class Feature(NamedTuple):
    name: str
    meaning: str
    unit: str
    contracts: tuple[str, ...]
    high: float | None = None
    # The DNS and TLS columns of `packets` that it reads, for its lineage. A test holds this to the code.
    handshakes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Links:
    """The scheduling domains. A world also gives its flows, which are always live, and W."""

    link_bps: Array  # by clique
    flow_device: Array = field(default_factory=lambda: np.empty(0, np.int32))
    flow_clique: Array = field(default_factory=lambda: np.empty(0, np.int32))
    # W as (flow, neighbour, weight), sorted by flow
    edges: tuple[Array, Array, Array] = field(default_factory=lambda: (np.empty(0, int), np.empty(0, int), np.empty(0)))

    @property
    def is_world(self) -> bool:
        return len(self.flow_clique) > 0


@dataclass(frozen=True)
class Chunk:
    """Whole windows of packets, and one row for each flow-window: every group's sums, with `window_id`, `flow_id`,
    `device_id` and `clique_id`."""

    packets: pa.Table
    rows: dict[str, Array]
    links: Links
    packet_keys: Array
    row_keys: Array

    def __len__(self) -> int:
        return len(self.row_keys)

    def rows_of(self, packets: Array) -> Array:
        return np.searchsorted(self.row_keys, self.packet_keys[packets])

    def sum_by_row(self, rows: Array, values: Array | None = None) -> Array:
        return np.bincount(rows, values, len(self))


class FeatureGroup:
    """Features that share their work. An instance sees the chunks of one trace in order, so it may keep state."""

    features: ClassVar[tuple[Feature, ...]]
    # Integer aggregates over `size`, `packet_count`, `gap_us` and `offset_us`. Parallel float sums would differ
    # from run to run.
    sums: ClassVar[dict[str, pl.Expr]] = {}

    def compute(self, chunk: Chunk) -> dict[str, Array]:
        raise NotImplementedError


def ratio(numerator: Array, denominator: Array) -> Array:
    """0 where it is undefined."""
    return np.asarray(np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0))
