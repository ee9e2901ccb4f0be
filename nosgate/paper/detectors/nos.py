"""The paper's detector."""

from typing import Self

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import WINDOW_S
from nosgate.paper.detectors.base import Batch, Detector
from nosgate.paper.features.group import Links
from nosgate.settings.model import Nos, Settings
from nosgate.udfs import nos
from nosgate.udfs.jit import grown
from nosgate.udfs.normalise import euclidean_norms


class NosDetector(Detector):
    def __init__(self, seed: int, rule: Nos, links: Links) -> None:
        super().__init__(seed)
        self._rule = rule
        v_range = (-np.inf, np.inf) if rule.v_max is None else (0.0, rule.v_max)
        symbols = {name: getattr(rule, name) for name in nos.Dynamics._fields if name in Nos.model_fields}
        self._dynamics = nos.Dynamics(
            dt=WINDOW_S, noise=rule.xi, v_low=v_range[0], v_high=v_range[1], seed=seed, **symbols
        )
        flow, neighbour, weight = links.edges
        row_edge = np.searchsorted(flow, np.arange(len(links.flow_clique) + links.is_world))
        self._contention = nos.Contention(row_edge, neighbour.copy(), weight.copy())
        self.v, self.u = np.zeros(1), np.zeros(1)
        self.events = np.zeros((1, rule.tau + 1))
        self.clique_events = np.zeros((len(links.link_bps) + 1, rule.tau + 1))

    @classmethod
    def _configured(cls, seed: int, settings: Settings, links: Links) -> Self:
        return cls(seed, settings.nos, links)

    def save_state(self) -> dict[str, Array]:
        return {"v": self.v, "u": self.u, "events": self.events, "clique_events": self.clique_events}

    def load_state(self, state: dict[str, Array]) -> None:
        self.v, self.u, self.events, self.clique_events = (state[name] for name in self.save_state())

    def score(self, batch: Batch) -> Array:
        self.latest = self.advance(batch)
        return self.read_out(*self.latest[1:])

    def advance(self, batch: Batch) -> tuple[Array, Array, Array]:
        """The evidence of each unit, and v and u after each row."""
        rule, steps = self._rule, batch._steps
        evidence = np.empty(len(batch._unit_z), np.float32)
        if rule.p == 2:
            euclidean_norms(batch._unit_z, evidence)
        else:
            evidence[:] = np.linalg.norm(batch._unit_z.astype(np.float64), rule.p, axis=1)
        if rule.zeta != 1:
            evidence *= rule.zeta
        places = batch._most_flows + 1
        self.v, self.u, self.events = (grown(state, places) for state in (self.v, self.u, self.events))
        v, u = np.empty(len(batch), np.float32), np.empty(len(batch), np.float32)
        if rule.g or rule.r or rule.xi:
            nos.scan_coupled(
                steps, evidence, self._dynamics, self._contention, self.v, self.u, self.events, self.clique_events, v, u
            )
        else:
            nos.scan_alone(steps, evidence, self._dynamics, self.v, self.u, v, u)
        return evidence, v, u

    def read_out(self, v: Array, u: Array) -> Array:
        """With η₂ = 0 the score is v: it orders windows as S does, and S itself rounds to 1 on benign traffic."""
        rule = self._rule
        if rule.eta2 == 0:
            return v
        return np.asarray(rule.eta1 * event(rule, v) + rule.eta2 * u, np.float32)


def event(rule: Nos, v: Array) -> Array:
    """S, in float64."""
    return np.asarray(1 / (1 + np.exp(np.minimum(-rule.k * (v.astype(np.float64) - rule.theta), 700))))


def stability_warning(rule: Nos, spectral_radius: float) -> str | None:
    """The paper bounds the coupling by the local damping but gives no formula; we take Δt·(λ + χ)."""
    bound, margin = WINDOW_S * rule.g * spectral_radius * rule.k / 4, WINDOW_S * (rule.lambda_ + rule.chi)
    if rule.g == 0 or bound < margin:
        return None
    return (
        f"The coupling breaks the paper's stability check: Δt·g·ρ(W)·k/4 = {bound:.3g} is not below the damping "
        f"Δt·(λ + χ) = {margin:.3g}. It holds for nos.g below {rule.g * margin / bound:.3g}."
    )
