"""The two-state NOS unit (Bilal, Tariq and Ahmed, doi:10.1109/TCE.2026.3682516), one for each live flow."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.grid import Steps
from nosgate.udfs.hashing import normal
from nosgate.udfs.jit import Array, inline, kernel


class Dynamics(NamedTuple):
    """The paper's symbols. `v_low` and `v_high` are infinite when v is not clipped."""

    dt: float
    alpha: float
    kappa: float
    beta: float
    gamma: float
    lambda_: float
    chi: float
    v_rest: float
    a: float
    b: float
    mu: float
    k: float
    theta: float
    g: float
    r: float
    noise: float
    v_low: float
    v_high: float
    seed: int


class Contention(NamedTuple):
    """W by rows, for flows that are all live. With no rows, every two flows of a clique have weight 1."""

    row_edge: Array  # int64
    neighbour: Array  # int64
    weight: Array  # float64


@inline
def _advance(p: Dynamics, v: float, u: float, drive: float, jump: float) -> tuple[float, float]:
    saturation = p.alpha * v * v / (1 + p.kappa * v * v)
    slope = saturation + (p.beta - p.lambda_ - p.chi) * v + (p.gamma + p.chi * p.v_rest) - u + drive
    next_v = v + p.dt * slope + jump
    next_v = p.v_low if next_v < p.v_low else next_v
    next_v = p.v_high if next_v > p.v_high else next_v
    return next_v, u + p.dt * (p.a * p.b * v - (p.a + p.mu) * u)


@kernel
def scan_alone(steps: Steps, evidence: Array, p: Dynamics, v: Array, u: Array, v_out: Array, u_out: Array) -> None:
    """The default case, with no coupling, reset or noise, vectorised across the flows of a window.

    `evidence` is by unit. `v` and `u` hold the last window's flows from place 1 on; place 0 stays 0 for new flows.
    """
    cell_unit, cell_previous = steps.cell_unit, steps.cell_previous
    drive = np.empty(len(v), np.float32)
    one = np.uint64(1)
    for window in range(len(steps.window_id)):
        first = np.uint64(steps.cell_edge[window])
        count = np.uint64(steps.cell_edge[window + 1]) - first
        # Flows keep their order, so if the last one kept its place then all did.
        if cell_previous[first + count - one] != count:
            for at in range(count):
                v[at + one], u[at + one] = v[cell_previous[first + at]], u[cell_previous[first + at]]
        for at in range(count):
            drive[at] = evidence[cell_unit[first + at]]
        for at in range(count):
            next_v, next_u = _advance(p, v[at + one], u[at + one], drive[at], 0.0)
            v[at + one], u[at + one] = next_v, next_u
            v_out[first + at], u_out[first + at] = next_v, next_u


@kernel
def scan_coupled(
    steps: Steps,
    evidence: Array,
    p: Dynamics,
    w: Contention,
    v: Array,
    u: Array,
    events: Array,
    clique_events: Array,
    v_out: Array,
    u_out: Array,
) -> None:
    """The whole model. `events` is each flow's S, and `clique_events` each clique's sum of S, over the last τ + 1
    windows; a window's column is its id modulo τ + 1. `clique_events` ends with a row of those windows' ids."""
    depth = events.shape[1]
    coupling = np.zeros(len(v))
    for window in range(len(steps.window_id)):
        window_id, first = steps.window_id[window], steps.cell_edge[window]
        count = steps.cell_edge[window + 1] - first
        oldest, latest = window_id % depth, (window_id - 1) % depth
        if steps.cell_previous[first + count - 1] != count:
            for at in range(count):
                previous = steps.cell_previous[first + at]
                v[at + 1], u[at + 1] = v[previous], u[previous]
                for lag in range(depth):
                    events[at + 1, lag] = events[previous, lag]
        # A window without live flows is never stepped, so its column may be from long ago.
        if clique_events[-1, oldest] != window_id - depth:
            clique_events[:, oldest] = 0
        for at in range(count if p.g != 0 else 0):
            if len(w.row_edge):
                coupling[at] = 0
                for edge in range(w.row_edge[at], w.row_edge[at + 1]):
                    coupling[at] += w.weight[edge] * events[w.neighbour[edge] + 1, oldest]
            else:
                clique = steps.unit_clique[steps.cell_unit[first + at]]
                coupling[at] = clique_events[clique, oldest] - events[at + 1, oldest]
        clique_events[:, oldest] = 0
        clique_events[-1, oldest] = window_id
        for at in range(count):
            cell, unit = first + at, steps.cell_unit[first + at]
            jump = -p.r * events[at + 1, latest]
            if p.noise != 0:
                jump += p.noise * normal(p.seed, window_id, steps.cell_flow[cell])
            v[at + 1], u[at + 1] = _advance(p, v[at + 1], u[at + 1], evidence[unit] + p.g * coupling[at], jump)
            v_out[cell], u_out[cell] = v[at + 1], u[at + 1]
            events[at + 1, oldest] = 1 / (1 + np.exp(-p.k * (v[at + 1] - p.theta)))
            clique_events[steps.unit_clique[unit], oldest] += events[at + 1, oldest]
