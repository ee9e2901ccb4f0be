"""Set each incident's budgets, and settle the attackers of one clique against δ_q by replaying it."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from nosgate.basics.clock import SECOND_US
from nosgate.paper.replay import Arrivals, BusyPeriods, Gating, Link
from nosgate.paper.worlds.attacker import Attacker, Attempt, Budget
from nosgate.paper.worlds.benign import ATTACK, BenignTraffic, Schedule, joined
from nosgate.paper.worlds.spec import World
from nosgate.paper.worlds.traces import Takeover
from nosgate.settings.model import Attack
from nosgate.settings.model import Budget as Overrides
from nosgate.store.files import Document

Proposer = Callable[[Attacker], Attempt]


def budgets_of(world: World, traffic: BenignTraffic, burn_in_us: int, overrides: Overrides) -> list[Budget]:
    budgets = []
    for incident_id, spec in enumerate(world.incidents):
        asked = spec.model_copy(update=overrides.model_dump(exclude_none=True))
        flow_id = world.flow_of(spec)
        start_us, length_us = round(spec.start_s * SECOND_US), round(spec.duration_s * SECOND_US)
        benign_bytes = int(traffic.schedule(flow_id).between(0, burn_in_us).size.sum())
        r_min_bytes = math.ceil(asked.load_factor * benign_bytes * length_us / burn_in_us)
        limits = r_min_bytes, asked.epsilon_s, asked.delta_q_s, asked.load_factor
        budgets.append(Budget(incident_id, flow_id, start_us, start_us + length_us, *limits))
    return budgets


class CliqueDelay:
    """How much a set of takeovers raises one clique's mean delay over the horizon, with no gate or buffer limit."""

    def __init__(self, traffic: BenignTraffic, clique_id: int, link_bps: float, first_change_us: int) -> None:
        self._link_bps, self._end_us = link_bps, traffic.end_us
        members = [flow_id for flow_id, flow in enumerate(traffic.flows) if flow.clique_id == clique_id]
        self._benign = {flow_id: traffic.schedule(flow_id) for flow_id in members}
        periods = self._periods(self._benign)
        delay_us = periods.wfq_us(Gating())
        self.benign_mean_us = float(delay_us.mean())
        # Nothing changes before the busy period that the first incident starts in.
        starts = periods.period_edge[:-1]
        self._settled = int(starts[max(0, int(np.searchsorted(periods.arrivals.ts_us[starts], first_change_us)) - 1)])
        self._settled_until_us = min(int(periods.arrivals.ts_us[self._settled]), first_change_us)
        self._settled_total_us = float(delay_us[: self._settled].sum())

    def added_s(self, takeovers: Mapping[int, Takeover]) -> float:
        span = self._settled_until_us, self._end_us
        flows = {
            flow_id: takeovers[flow_id].laid_over(own, *span) if flow_id in takeovers else own.between(*span)
            for flow_id, own in self._benign.items()
        }
        delay_us = self._periods(flows).wfq_us(Gating())
        mean_us = (self._settled_total_us + float(delay_us.sum())) / (self._settled + len(delay_us))
        return (mean_us - self.benign_mean_us) / SECOND_US

    def _periods(self, flows: Mapping[int, Schedule]) -> BusyPeriods:
        ts_us, size = joined(flows.values())
        flow_id = np.repeat(list(flows), [len(schedule.ts_us) for schedule in flows.values()])
        order = np.argsort(ts_us, kind="stable")
        return BusyPeriods.of(Arrivals.plain(ts_us[order], size[order], flow_id[order]), Link(float(self._link_bps)))


class Planner:
    """Turns budgets into attacks. It keeps each clique's benign replay, so a sweep can ask it many times."""

    def __init__(self, world: World, traffic: BenignTraffic, burn_in_us: int) -> None:
        self._world, self._traffic, self._burn_in_us = world, traffic, burn_in_us
        self._delays: dict[int, CliqueDelay] = {}

    def plan(
        self, budgets: list[Budget], rule: Attack, propose: Proposer | None = None
    ) -> tuple[dict[int, Takeover], list[Document]]:
        """The feasible attacks by flow, and a row of `incidents` for every budget.

        `propose` takes the place of the proposal that `rule` names.
        """
        traffic, rows = self._traffic, []
        takeovers: dict[int, Takeover] = {}
        for clique_id in sorted({traffic.flows[budget.flow_id].clique_id for budget in budgets}):
            attackers = {
                budget.flow_id: self._attacker(budget)
                for budget in budgets
                if traffic.flows[budget.flow_id].clique_id == clique_id
            }
            if clique_id not in self._delays:
                first_us = min(attacker.budget.start_us for attacker in attackers.values())
                self._delays[clique_id] = CliqueDelay(traffic, clique_id, self._world.contention.link_bps, first_us)
            attempts = {
                flow_id: propose(attacker) if propose else attacker.propose(rule.proposal)
                for flow_id, attacker in attackers.items()
            }
            added_s = _settle(attackers, attempts, self._delays[clique_id], rule.max_iterations)
            takeovers |= _takeovers(attackers, attempts)
            for flow_id, attempt in attempts.items():
                rows.append(
                    {
                        **attackers[flow_id].budget._asdict(),
                        "feasible": attempt.unmet is None,
                        "bytes": int(attempt.schedule.size.sum()),
                        "distortion_s": attempt.distortion_s,
                        "added_delay_s": added_s.get(flow_id),
                        "benign_distortion_s": attackers[flow_id].benign_distortion_s,
                        "unmet": attempt.unmet,
                    }
                )
        return takeovers, sorted(rows, key=lambda row: row["incident_id"])

    def _attacker(self, budget: Budget) -> Attacker:
        burn_in = self._traffic.schedule(budget.flow_id).between(0, self._burn_in_us)
        spec, random = self._world.incidents[budget.incident_id], self._traffic.random(ATTACK, budget.flow_id)
        return Attacker(budget, spec, burn_in, self._burn_in_us, random)


def _takeovers(attackers: Mapping[int, Attacker], attempts: Mapping[int, Attempt]) -> dict[int, Takeover]:
    return {
        flow_id: Takeover(attackers[flow_id].budget.start_us, attackers[flow_id].budget.end_us, attempt.schedule)
        for flow_id, attempt in attempts.items()
        if attempt.unmet is None
    }


def _settle(
    attackers: Mapping[int, Attacker], attempts: dict[int, Attempt], delay: CliqueDelay, most_replays: int
) -> dict[int, float]:
    """Update `attempts` until every one that is left meets its δ_q. Returns the added delay that each ended with."""
    replays_left = dict.fromkeys(attempts, most_replays)
    ended_with: dict[int, float] = {}
    while running := _takeovers(attackers, attempts):
        added_s = delay.added_s(running)
        flow_id = min(running, key=lambda flow_id: attackers[flow_id].budget.delta_q_s)
        allowed_s = attackers[flow_id].budget.delta_q_s
        if added_s <= allowed_s:
            return ended_with | dict.fromkeys(running, added_s)
        # Every attacker that is over its budget lightens its load. Only if none can does the strictest give up.
        before_s = added_s
        for other in (other for other in running if added_s > attackers[other].budget.delta_q_s):
            for attempt in attackers[other].lighter(attempts[other]):
                if replays_left[other] == 0 or added_s <= attackers[other].budget.delta_q_s:
                    break
                replays_left[other] -= 1
                if attempt.unmet is None:
                    tried_s = delay.added_s(_takeovers(attackers, attempts | {other: attempt}))
                    if tried_s < added_s:
                        attempts[other], added_s = attempt, tried_s
        if added_s == before_s:
            attempts[flow_id], ended_with[flow_id] = attempts[flow_id]._replace(unmet="delta_q_s"), added_s
    return ended_with
