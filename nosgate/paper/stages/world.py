"""The stages that turn a world file into packets."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import with_columns
from nosgate.basics.clock import WINDOW_S, WINDOW_US
from nosgate.basics.errors import InputError
from nosgate.paper.households.spec import Household
from nosgate.paper.stages import household
from nosgate.paper.worlds.attacker import Budget
from nosgate.paper.worlds.benign import BLOCK_US, BLOCK_WINDOWS, BenignTraffic
from nosgate.paper.worlds.incidents import Planner, budgets_of
from nosgate.paper.worlds.site import contention_table, flows_table
from nosgate.paper.worlds.spec import World, parse_world
from nosgate.paper.worlds.traces import trace_chunks
from nosgate.stages.stage import Work


def _world_of(work: Work) -> World | Household:
    return parse_world(work.source["world"], work.partition.name)


def world_and_traffic(work: Work) -> tuple[World, BenignTraffic]:
    world = _world_of(work)
    if isinstance(world, Household):
        raise InputError(f"{work.partition.name} is a household, and this needs a world of the paper's kind.")
    return world, BenignTraffic(world, work.partition.seed)


def build_world(work: Work) -> None:
    if isinstance(own := _world_of(work), Household):
        household.build_site(work, own)
        return
    world, traffic = world_and_traffic(work)
    work.write("flows", flows_table(world))
    work.write("contention", contention_table(world))
    work.notes |= {
        "is_dense": True,
        "dense_flows": len(traffic.flows),
        "first_window": 0,
        "end_window": world.windows,
        "link_bps": [world.contention.link_bps] * (max(flow.clique_id for flow in traffic.flows) + 1),
        "spectral_radius": world.contention.spectral_radius,
    }


def build_budgets(work: Work) -> None:
    if not work.is_dense:  # a household's attackers have none
        work.write("budgets", [])
        return
    world, traffic = world_and_traffic(work)
    _, burn_in_end, test_start, _ = work.timeline
    first_s = min((incident.start_s for incident in world.incidents), default=np.inf)
    if first_s < burn_in_end * WINDOW_S:
        raise InputError(
            f"An incident starts at {first_s:g} s, inside the burn-in of {burn_in_end * WINDOW_S:g} s. "
            "Shorten calibration.burn_in (the default is 0.6), or move the incident in the world file."
        )
    if first_s < test_start * WINDOW_S:
        work.warnings.append(
            f"An incident starts at {first_s:g} s, before the test segment, so queue metrics miss part of it."
        )
    budgets = budgets_of(world, traffic, burn_in_end * WINDOW_US, work.settings.budget)
    work.write("budgets", [budget._asdict() for budget in budgets])


def build_traces(work: Work) -> None:
    if isinstance(own := _world_of(work), Household):
        household.build_traces(work, own)
        return
    world, traffic = world_and_traffic(work)
    budgets = [Budget(**row) for row in work.read("budgets").to_pylist()]
    takeovers, incidents = Planner(world, traffic, work.timeline.burn_in_end * WINDOW_US).plan(
        budgets, work.settings.attack
    )
    work.write("incidents", incidents)
    work.write("names", [])
    written = dict.fromkeys(work.traces, 0)
    with work.writer("packets") as writer:

        def write(packets: pa.Table, trace: str) -> None:
            writer.write(with_columns(packets, packet_id=written[trace] + np.arange(len(packets))), trace=trace)
            written[trace] += len(packets)

        for block in traffic.blocks:
            start_us, end_us, only = block * BLOCK_US, (block + 1) * BLOCK_US, range(block, block + 1)
            is_attacked = any(attack.start_us < end_us and attack.end_us > start_us for attack in takeovers.values())
            for packets in trace_chunks(traffic, {}, only):
                write(packets, "benign")
                if not is_attacked:
                    write(packets, "attack")
            for packets in trace_chunks(traffic, takeovers, only) if is_attacked else ():
                write(packets, "attack")
    work.notes["packet_rows"] = written["attack"]
    first_attack_us = min((attack.start_us for attack in takeovers.values()), default=traffic.end_us)
    work.notes["same_until_window"] = first_attack_us // BLOCK_US * BLOCK_WINDOWS
    for incident in (incident for incident in incidents if not incident["feasible"]):
        work.warnings.append(
            f"Incident {incident['incident_id']} is infeasible: it cannot meet {incident['unmet']}. "
            "Its flow stays benign, and recall leaves it out."
        )
