"""From rows of features to scores."""

import math
from collections import Counter, defaultdict

import numpy as np

from naive.hashing import normal_draw


def live_grid(rows, link_bps, names, end_window):
    """window -> [(flow, device, clique, features)], idle flows included, from the stored rows of a capture."""
    grid, live = {}, {}
    for window in range(rows[0]["window_id"], end_window):
        busy = {row["flow_id"]: row for row in rows if row["window_id"] == window}
        live = {flow: row for flow, row in (live | busy).items() if row["live_until"] >= window}
        load = Counter()
        for row in busy.values():
            load[row["clique_id"]] += row["byte_rate"]
        grid[window] = []
        for flow, row in sorted(live.items()):
            clique = row["clique_id"]
            idle = dict.fromkeys(names, 0) | {"q": 8 * load[clique] / link_bps[clique]}
            grid[window].append((flow, row["device_id"], clique, np.array([busy.get(flow, idle)[n] for n in names])))
    return grid


def z_scores(grid, rule, burn_in_end):
    """(window, flow) -> its z-scores, against the running moments of its device."""
    mean, variance, updates, out = defaultdict(float), defaultdict(float), Counter(), {}
    for window, cells in grid.items():
        deviations = defaultdict(list)
        for flow, device, _, x in cells:
            spread = np.sqrt(variance[device] + rule.epsilon)
            out[window, flow] = z = np.clip((x - mean[device]) / spread, -rule.clip, rule.clip)
            deviations[device].append(x - mean[device] if window < burn_in_end else z * spread)
        for device, d in deviations.items():
            if window < burn_in_end or not rule.freeze:
                warm_up = 1 / (updates[device] + 1)
                mean[device] = mean[device] + max(rule.lambda_m, warm_up) * np.mean(d, axis=0)
                change = np.mean(np.square(d), axis=0) - variance[device]
                variance[device] = variance[device] + max(rule.lambda_v, warm_up) * change
                updates[device] += 1
    return out


def nos_states(grid, settings, burn_in_end, weight=None, seed=0):
    """(window, flow) -> (evidence, v, u). `weight(i, j)` is W; without it a clique's flows all have weight 1."""
    z, p = z_scores(grid, settings.normaliser, burn_in_end), settings.nos
    state, events, cliques, out = defaultdict(lambda: (0.0, 0.0)), {}, {}, {}
    for window, cells in grid.items():
        for flow, _, clique, _ in cells:
            cliques[flow] = clique
            evidence = p.zeta * np.linalg.norm(z[window, flow], p.p)
            coupling = sum(
                (weight(flow, other) if weight else cliques[other] == clique) * event
                for (at, other), event in events.items()
                if at == window - 1 - p.tau and other != flow
            )
            v, u = state[flow]
            slope = p.alpha * v**2 / (1 + p.kappa * v**2) + p.beta * v + p.gamma - u + evidence + p.g * coupling
            slope -= p.lambda_ * v + p.chi * (v - p.v_rest)
            next_v = v + 0.25 * slope - p.r * events.get((window - 1, flow), 0)
            next_v += p.xi * normal_draw(seed, window, flow) if p.xi else 0
            if p.v_max is not None:
                next_v = min(max(next_v, 0), p.v_max)
            state[flow] = next_v, u + 0.25 * (p.a * p.b * v - (p.a + p.mu) * u)
            events[window, flow] = 1 / (1 + math.exp(min(700, -p.k * (next_v - p.theta))))
            out[window, flow] = evidence, *state[flow]
        events = {key: event for key, event in events.items() if key[0] >= window - p.tau}
    return out


def signed_scores(z):
    """Of one flow's rows."""
    mean, variance, averages, rates = 0, 1, np.zeros((3, z.shape[1])), np.array([[1 / 32], [1 / 128], [1 / 512]])
    for age, row in enumerate(z):
        d = np.clip(row - mean, -4, 4)
        averages += rates * (d - averages)
        yield np.sqrt((averages**2 / (variance + 0.1) * (2 / rates - 1)).sum(axis=1).max())
        mean, variance = mean + d / (age + 16), variance + (d * d - variance) / (age + 16)


def recent_rows(flows, rows, depth):
    """For each row, the last `depth` rows of its flow, oldest first, with zeros before the flow began."""
    past = defaultdict(lambda: [np.zeros(len(rows[0]))] * depth)
    for flow, row in zip(flows, rows, strict=True):
        past[flow].append(row)
        yield np.concatenate(past[flow][-depth:])
