"""Turn stored feature rows into batches of normalised features, one row for each live flow and window."""

import time
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.errors import InputError
from nosgate.paper.detectors.base import Batch
from nosgate.paper.features.group import Links
from nosgate.settings.model import Normaliser
from nosgate.udfs import grid, normalise
from nosgate.udfs.jit import grown
from nosgate.udfs.lanes import WIDTH, aligned_rows

BATCH_CELLS = 32_768
# Keeps the square of any feature, summed over any number of flows, inside float32.
_FEATURE_CEILING = 1e15
KEY_COLUMNS = ("window_id", "flow_id", "device_id", "clique_id", "live_until")


def _require_room_for(names: tuple[str, ...]) -> None:
    if len(names) > WIDTH:
        raise InputError(
            f"The feature contract has {len(names)} features, and the scan has room for {WIDTH}, so none for "
            f"{', '.join(names[WIDTH:])}. Take a feature out of the contract, or double WIDTH in udfs/lanes.py, "
            "which also changes the format of a saved watch state."
        )


def pack_rows(features: pa.Table, names: tuple[str, ...]) -> grid.Rows:
    _require_room_for(names)
    packed = aligned_rows(len(features))
    columns = np.stack([column(features, name) for name in names], dtype=np.float32)
    grid.columns_to_rows(columns, _FEATURE_CEILING, packed)
    return grid.Rows(features=packed, **{name: column(features, name) for name in (*KEY_COLUMNS, "byte_rate")})


class Scanner:
    STATE = ("window", "burn_in_end", "live", "live_count", "moments", "updates")

    def __init__(self, rule: Normaliser, names: tuple[str, ...], links: Links, first_window: int, burn_in_end: int):
        _require_room_for(names)
        self.names = names
        self._rule = rule
        self.burn_in_end = burn_in_end
        self._idle_features = np.zeros((len(links.link_bps), WIDTH), np.float32)
        self._idle_features[:, names.index("q")] = 8 / links.link_bps
        self.window = first_window
        self.live = grid.empty_live(0)
        self.live_count = 0
        self.batch_cpu_s = 0.0
        self.moments = normalise.initial_moments(0, rule.epsilon)
        self.updates = np.zeros(0, np.int64)
        self._allocate(BATCH_CELLS)

    def batches(self, rows: grid.Rows, end_window: int) -> Iterator[Batch]:
        """Advance to `end_window`. A batch is valid only until the next one is made."""
        rule = self._rule
        normaliser = normalise.Normaliser(
            rule.lambda_m, rule.lambda_v, rule.epsilon, rule.clip, self.burn_in_end, rule.freeze
        )
        devices = max(len(self.updates), int(rows.device_id.max(initial=0)) + 1)
        if devices > len(self.updates):
            added = normalise.initial_moments(devices, rule.epsilon)
            added[: len(self.moments)] = self.moments
            self.moments, self.updates = added, grown(self.updates, devices)[:devices]
        if len(self.live.flow_id) < len(self._steps.cell_flow):  # as after a restore
            self._allocate(len(self._z))
        idle_unit = np.full((devices, grid.CLIQUES_WITH_IDLE_ROWS), grid.NO_UNIT, np.int64)
        row = int(np.searchsorted(rows.window_id, self.window))
        while self.window < end_window:
            started = time.thread_time()
            windows, row, reached, self.live_count = grid.fill_steps(
                rows, row, self.window, end_window, self.live, self.live_count, idle_unit, self._steps
            )
            self.window = reached
            if windows:
                steps = grid.filled_part(self._steps, windows)
                z: Array = self._z[: len(steps.unit_row)]
                normalise.normalise(
                    steps, rows.features, self._idle_features, normaliser, self.moments, self.updates, z
                )
                self.batch_cpu_s = time.thread_time() - started
                yield Batch(steps, z, len(self.names))
            elif reached < end_window:
                self._allocate(2 * len(self._z))

    def forget(self, device_ids: Array) -> None:
        known = device_ids[device_ids < len(self.updates)]
        self.moments[known], self.updates[known] = normalise.initial_moments(len(known), self._rule.epsilon), 0

    def _allocate(self, cells: int) -> None:
        cells = max(cells, self.live_count)
        self._steps, self._z = grid.empty_steps(cells), aligned_rows(cells)
        self.live = grid.Live(*(grown(array, cells + 1) for array in self.live))
