"""Step through every live flow-window, idle ones too, without ever building the dense grid."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, kernel

CLIQUES_WITH_IDLE_ROWS = 3  # up, down and lan; a world stores every row, so it has no idle ones
IDLE = -1  # the `unit_row` of an idle unit
NO_UNIT = -1
_BLOCK_ROWS = 256  # so many padded rows stay in the CPU's cache while each feature is written to them


class Rows(NamedTuple):
    """Stored feature rows, by window and then flow. A new flow has a higher id than every live one."""

    window_id: Array  # int64
    flow_id: Array  # int64
    device_id: Array  # int32
    clique_id: Array  # int32
    live_until: Array  # int64, the last window in which the flow is live if nothing more comes
    byte_rate: Array  # float32
    features: Array  # float32, padded to `lanes.WIDTH` columns


class Live(NamedTuple):
    """The live flows, in id order."""

    flow_id: Array  # int64
    device_id: Array  # int32
    clique_id: Array  # int32
    until: Array  # int64


class Steps(NamedTuple):
    """A run of windows. A cell is one live flow-window. A unit is one distinct feature vector: a stored row, or
    all the idle flows of one device and clique, which therefore share their work."""

    window_id: Array  # int64, by window
    cell_edge: Array  # int64, by window, with a leading 0
    unit_edge: Array  # int64, likewise
    cell_flow: Array  # int64
    cell_unit: Array  # uint32
    cell_previous: Array  # uint32: 1 + the flow's place in the window before, or 0 for a new flow
    unit_row: Array  # int32: index into Rows, or IDLE
    unit_device: Array  # int32
    unit_clique: Array  # int32
    unit_weight: Array  # float32: how many cells share the unit
    unit_byte_rate: Array  # float32: of the whole clique; set for idle units only


def empty_live(capacity: int) -> Live:
    return Live(
        flow_id=np.zeros(capacity, np.int64),
        device_id=np.zeros(capacity, np.int32),
        clique_id=np.zeros(capacity, np.int32),
        until=np.zeros(capacity, np.int64),
    )


def empty_steps(cells: int) -> Steps:
    return Steps(
        window_id=np.zeros(cells + 1, np.int64),
        cell_edge=np.zeros(cells + 1, np.int64),
        unit_edge=np.zeros(cells + 1, np.int64),
        cell_flow=np.zeros(cells + 1, np.int64),
        cell_unit=np.zeros(cells + 1, np.uint32),
        cell_previous=np.zeros(cells + 1, np.uint32),
        unit_row=np.zeros(cells + 1, np.int32),
        unit_device=np.zeros(cells + 1, np.int32),
        unit_clique=np.zeros(cells + 1, np.int32),
        unit_weight=np.zeros(cells + 1, np.float32),
        unit_byte_rate=np.zeros(cells + 1, np.float32),
    )


@kernel
def fill_steps(
    rows: Rows, row: int, window: int, end_window: int, live: Live, live_count: int, idle_unit: Array, out: Steps
) -> tuple[int, int, int, int]:
    """Fill `out` with whole windows from `window` on, until `end_window` or until it is full.

    `live` must be as long as `out`. `idle_unit` is scratch, NO_UNIT for each device and clique, and is left so.
    Returns the windows filled, then the new `row`, `window` and `live_count`.
    """
    row_window, row_flow, row_device, row_clique = rows.window_id, rows.flow_id, rows.device_id, rows.clique_id
    row_until, row_byte_rate = rows.live_until, rows.byte_rate
    live_flow, live_device, live_clique, live_until = live.flow_id, live.device_id, live.clique_id, live.until
    cell_flow, cell_unit, cell_previous = out.cell_flow, out.cell_unit, out.cell_previous
    unit_row, unit_device, unit_clique, unit_weight = out.unit_row, out.unit_device, out.unit_clique, out.unit_weight
    clique_rate = np.zeros(CLIQUES_WITH_IDLE_ROWS)
    windows = cell = unit = 0
    while window < end_window:
        if live_count == 0:
            window = end_window if row == len(row_window) else min(row_window[row], end_window)
            if window == end_window:
                break
        end_row = row + live_count
        # Guess that every live flow is busy before counting, since that is every window of a world.
        if live_count == 0 or end_row > len(row_window) or row_window[end_row - 1] != window:
            end_row = row
        while end_row < len(row_window) and row_window[end_row] == window:
            end_row += 1
        if cell + live_count + end_row - row >= len(cell_flow) or windows + 1 >= len(out.window_id):
            break

        if live_count > 0 and end_row - row == live_count and row_flow[end_row - 1] == live_flow[live_count - 1]:
            # The same flows as before, all busy. Unsigned indices let these loops vectorise.
            count, source, to_cell, to_unit = np.uint64(live_count), np.uint64(row), np.uint64(cell), np.uint64(unit)
            for at in range(count):
                cell_flow[to_cell + at] = live_flow[at]
                cell_unit[to_cell + at] = to_unit + at
                cell_previous[to_cell + at] = at + np.uint64(1)
            for at in range(count):
                unit_row[to_unit + at] = source + at
                unit_device[to_unit + at] = live_device[at]
                unit_clique[to_unit + at] = live_clique[at]
                unit_weight[to_unit + at] = 1
            for at in range(count):
                live_until[at] = row_until[source + at]
            row, cell, unit = end_row, cell + live_count, unit + live_count
        else:
            # Merge the live flows with this window's rows. Each flow is busy, or has ended, or is idle.
            first_row, first_unit, kept, place = row, unit, 0, 0
            while place < live_count or row < end_row:
                is_old = place < live_count
                if row < end_row and (not is_old or live_flow[place] == row_flow[row]):
                    flow, device, clique, until = row_flow[row], row_device[row], row_clique[row], row_until[row]
                    unit_row[unit], unit_device[unit], unit_clique[unit], unit_weight[unit] = row, device, clique, 1
                    cell_unit[cell] = unit
                    row, unit = row + 1, unit + 1
                elif live_until[place] < window:
                    place += 1
                    continue
                else:
                    flow, until = live_flow[place], live_until[place]
                    device, clique = live_device[place], live_clique[place]
                    shared = idle_unit[device, clique]
                    if shared < 0:
                        shared = idle_unit[device, clique] = unit
                        unit_row[unit], unit_weight[unit] = IDLE, 0
                        unit_device[unit], unit_clique[unit] = device, clique
                        unit += 1
                    unit_weight[shared] += 1
                    cell_unit[cell] = shared
                place += 1
                cell_flow[cell], cell_previous[cell] = flow, place if is_old else 0
                live_flow[kept], live_device[kept], live_clique[kept], live_until[kept] = flow, device, clique, until
                cell, kept = cell + 1, kept + 1
            live_count = kept
            if unit - first_unit > end_row - first_row:  # some units are idle
                clique_rate[:] = 0
                for busy in range(first_row, end_row):
                    clique_rate[row_clique[busy]] += row_byte_rate[busy]
                for shared in range(first_unit, unit):
                    if unit_row[shared] < 0:
                        out.unit_byte_rate[shared] = clique_rate[unit_clique[shared]]
                        idle_unit[unit_device[shared], unit_clique[shared]] = NO_UNIT

        if live_count > 0:
            out.window_id[windows] = window
            windows += 1
            out.cell_edge[windows], out.unit_edge[windows] = cell, unit
        window += 1
    return windows, row, window, live_count


def filled_part(steps: Steps, windows: int) -> Steps:
    """The part of `steps` that `fill_steps` filled."""
    cells, units = steps.cell_edge[windows], steps.unit_edge[windows]
    return Steps(
        window_id=steps.window_id[:windows],
        cell_edge=steps.cell_edge[: windows + 1],
        unit_edge=steps.unit_edge[: windows + 1],
        cell_flow=steps.cell_flow[:cells],
        cell_unit=steps.cell_unit[:cells],
        cell_previous=steps.cell_previous[:cells],
        unit_row=steps.unit_row[:units],
        unit_device=steps.unit_device[:units],
        unit_clique=steps.unit_clique[:units],
        unit_weight=steps.unit_weight[:units],
        unit_byte_rate=steps.unit_byte_rate[:units],
    )


@kernel
def columns_to_rows(columns: Array, ceiling: float, out: Array) -> None:
    """Turn one array for each feature into one padded row for each flow-window."""
    if len(columns) > out.shape[1]:
        raise ValueError("There are more features than a row has room for.")
    for first in range(0, len(out), _BLOCK_ROWS):
        stop = min(first + _BLOCK_ROWS, len(out))
        for feature in range(len(columns)):
            for row in range(np.uint64(first), np.uint64(stop)):
                out[row, feature] = min(columns[feature, row], ceiling)


@kernel
def recent_rows(steps: Steps, z: Array, history: Array, out: Array) -> None:
    """Write each cell's latest rows of `z`, oldest first and flattened, to `out`. A new flow's past is zeros.

    `history` holds the same for the last window's flows, from place 1 on.
    """
    features = z.shape[1]
    kept = out.shape[1] - features
    for window in range(len(steps.window_id)):
        first, stop = steps.cell_edge[window], steps.cell_edge[window + 1]
        for cell in range(first, stop):
            past, row = history[steps.cell_previous[cell]], out[cell]
            for at in range(np.uint64(kept)):
                row[at] = past[at + np.uint64(features)]
            for at in range(features):
                row[kept + at] = z[cell, at]
            latest = history[cell - first + 1]
            for at in range(np.uint64(len(row))):
                latest[at] = row[at]
