"""Choose the values that the paper leaves open for `paper-1` … `paper-7`: `python -m benchmarks.fit`.

The rule: of the grid below, take the point at which perfect gates come closest to the paper's two changes in p99.9, on
average over the seven worlds and the validation seeds. No detector runs here.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from nosgate.basics.clock import WINDOW_US
from nosgate.paper.detectors.gating import Spans
from nosgate.paper.replay import Gating, Link, busy_periods
from nosgate.paper.report.claims import PAPER_GAIN_MS
from nosgate.paper.worlds.benign import BLOCK_US, BenignTraffic
from nosgate.paper.worlds.catalogue import PAPER_FAMILY, shipped_world
from nosgate.paper.worlds.incidents import Planner, budgets_of
from nosgate.paper.worlds.spec import World, parse_world
from nosgate.paper.worlds.traces import trace_chunks
from nosgate.settings.model import Attack, Budget

VALIDATION_SEEDS = (1000, 1001)  # `reproduce` reports on seeds from 0
LINKS_BPS = (800_000, 900_000, 1_000_000, 1_250_000)
LOAD_FACTORS = (2, 3, 4, 6, 8)
WEIGHTS = (1 / 16, 0.125, 0.25, 0.5, 0.75)
_SHOWN = 8

Point = tuple[int, int, float]


def perfect_gains_ms(world: World, seed: int) -> Iterator[tuple[Point, list[float]]]:
    """At each point: the change in p99.9 of all packets and of benign ones."""
    traffic = BenignTraffic(world, seed)
    burn_in_us, test_us = (world.windows * tenths // 10 * WINDOW_US for tenths in (6, 7))
    planner = Planner(world, traffic, burn_in_us)
    for load in LOAD_FACTORS:
        budgets = budgets_of(world, traffic, burn_in_us, Budget(load_factor=load, delta_q_s=1))
        takeovers, _ = planner.plan(budgets, Attack())
        gates = Spans.merged(*np.transpose([(flow, each.start_us, each.end_us) for flow, each in takeovers.items()]))
        packets = list(trace_chunks(traffic, takeovers, traffic.blocks[test_us // BLOCK_US :]))
        for link_bps in LINKS_BPS:
            parts = list(busy_periods(packets, [Link(float(link_bps))] * 4))
            is_tested = np.concatenate([part.arrivals.ts_us >= test_us for part in parts])
            is_benign = is_tested & ~np.concatenate([part.arrivals.malicious for part in parts])
            ungated = [part.wfq_us(Gating()) for part in parts]
            tails_ms = {}
            for weight in (1, *WEIGHTS):
                gating = Gating(gates, weight=weight)
                delay_us = np.concatenate([part.wfq_us(gating, own) for part, own in zip(parts, ungated, strict=True)])
                tails_ms[weight] = (
                    np.array([np.quantile(delay_us[rows], 0.999) for rows in (is_tested, is_benign)]) / 1e3
                )
            for weight in WEIGHTS:
                yield (link_bps, load, weight), (tails_ms[weight] - tails_ms[1]).tolist()


def main() -> None:
    gains_ms = defaultdict(list)
    for name, seed in itertools.product(PAPER_FAMILY, VALIDATION_SEEDS):
        world = parse_world(shipped_world(name).traffic, name)
        assert isinstance(world, World)
        for point, gain_ms in perfect_gains_ms(world, seed):
            gains_ms[point].append(gain_ms)
    means_ms = {point: np.mean(runs, axis=0) for point, runs in gains_ms.items()}
    distances_ms = {
        point: float(np.linalg.norm(mean - list(PAPER_GAIN_MS.values()))) for point, mean in means_ms.items()
    }
    print("| link, b/s | load | ω₋ | Δp99.9 all, ms | collateral, ms | distance, ms |\n|---|---|---|---|---|---|")
    for point in sorted(distances_ms, key=distances_ms.__getitem__)[:_SHOWN]:
        cells = [
            f"{point[0]:,}",
            *point[1:],
            *(f"{each:+.2f}" for each in means_ms[point]),
            f"{distances_ms[point]:.2f}",
        ]
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
