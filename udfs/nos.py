"""The two-state NOS unit (Bilal, Tariq and Ahmed, doi:10.1109/TCE.2026.3682516), one for each live flow."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.grid import Steps
from nosgate.udfs.hashing import normal_draw
from nosgate.udfs.jit import Array, inline, kernel

_WINDOW_IDS = -1  # the row of `clique_events` that says which window each column holds


class Dynamics(NamedTuple):
    """The paper's symbols. A unit's state is v, its accumulated evidence, and u, its recovery."""

    dt: float  # Δt, a window in seconds
    alpha: float  # the gain of v's self-excitation
    kappa: float  # how soon that saturates
    beta: float  # v's linear gain
    gamma: float  # a constant drive
    lambda_: float  # v's leak
    chi: float  # the pull towards `v_rest`
    v_rest: float
    a: float  # how fast u follows v
    b: float  # how strongly it does
    mu: float  # u's own leak
    k: float  # the steepness of the event S = σ(k · (v − θ))
    theta: float  # the v at which S is one half
    g: float  # the gain of the neighbours' events
    r: float  # how far a flow's own event resets v
    noise: float  # ξ, the standard deviation of the noise in v
    v_low: float  # with `v_high`, the range of v; both are infinite when v is not clipped
    v_high: float
    seed: int


class Contention(NamedTuple):
    """W by rows, for flows that are all live. With no rows, every two flows of a clique have weight 1."""

    row_edge: Array  # int64
    neighbour: Array  # int64
    weight: Array  # float64


@inline
def _euler_step(dynamics: Dynamics, v: float, u: float, drive: float, jump: float) -> tuple[float, float]:
    """The next v and u, by one Euler step. `drive` adds to v's slope, and `jump` to v itself."""
    saturation = dynamics.alpha * v * v / (1 + dynamics.kappa * v * v)
    linear_gain = dynamics.beta - dynamics.lambda_ - dynamics.chi
    constant_drive = dynamics.gamma + dynamics.chi * dynamics.v_rest
    slope = saturation + linear_gain * v + constant_drive - u + drive
    next_v = v + dynamics.dt * slope + jump
    next_v = dynamics.v_low if next_v < dynamics.v_low else next_v
    next_v = dynamics.v_high if next_v > dynamics.v_high else next_v
    return next_v, u + dynamics.dt * (dynamics.a * dynamics.b * v - (dynamics.a + dynamics.mu) * u)


@kernel
def scan_alone(
    steps: Steps, evidence: Array, dynamics: Dynamics, v: Array, u: Array, v_out: Array, u_out: Array
) -> None:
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
            next_v, next_u = _euler_step(dynamics, v[at + one], u[at + one], drive[at], 0.0)
            v[at + one], u[at + one] = next_v, next_u
            v_out[first + at], u_out[first + at] = next_v, next_u


@kernel
def scan_coupled(
    steps: Steps,
    evidence: Array,
    dynamics: Dynamics,
    contention: Contention,
    v: Array,
    u: Array,
    events: Array,
    clique_events: Array,
    v_out: Array,
    u_out: Array,
) -> None:
    """The whole model. `events` is each flow's S, and `clique_events` each clique's sum of S, over the last τ + 1
    windows; a window's column is its id modulo τ + 1. `clique_events` ends with a row of those windows' ids."""
    kept_windows = events.shape[1]
    coupling = np.zeros(len(v))
    for window in range(len(steps.window_id)):
        window_id, first = steps.window_id[window], steps.cell_edge[window]
        count = steps.cell_edge[window + 1] - first
        oldest_column, latest_column = window_id % kept_windows, (window_id - 1) % kept_windows
        if steps.cell_previous[first + count - 1] != count:
            for at in range(count):
                previous = steps.cell_previous[first + at]
                v[at + 1], u[at + 1] = v[previous], u[previous]
                for lag in range(kept_windows):
                    events[at + 1, lag] = events[previous, lag]
        # A window without live flows is never stepped, so its column may be from long ago.
        if clique_events[_WINDOW_IDS, oldest_column] != window_id - kept_windows:
            clique_events[:, oldest_column] = 0
        for at in range(count if dynamics.g != 0 else 0):  # the neighbours' events of τ + 1 windows ago
            if len(contention.row_edge):
                coupling[at] = 0
                for edge in range(contention.row_edge[at], contention.row_edge[at + 1]):
                    coupling[at] += contention.weight[edge] * events[contention.neighbour[edge] + 1, oldest_column]
            else:
                clique = steps.unit_clique[steps.cell_unit[first + at]]
                coupling[at] = clique_events[clique, oldest_column] - events[at + 1, oldest_column]
        clique_events[:, oldest_column] = 0
        clique_events[_WINDOW_IDS, oldest_column] = window_id
        for at in range(count):
            cell, unit = first + at, steps.cell_unit[first + at]
            jump = -dynamics.r * events[at + 1, latest_column]
            if dynamics.noise != 0:
                jump += dynamics.noise * normal_draw(dynamics.seed, window_id, steps.cell_flow[cell])
            drive = evidence[unit] + dynamics.g * coupling[at]
            v[at + 1], u[at + 1] = _euler_step(dynamics, v[at + 1], u[at + 1], drive, jump)
            v_out[cell], u_out[cell] = v[at + 1], u[at + 1]
            events[at + 1, oldest_column] = 1 / (1 + np.exp(-dynamics.k * (v[at + 1] - dynamics.theta)))
            clique_events[steps.unit_clique[unit], oldest_column] += events[at + 1, oldest_column]
