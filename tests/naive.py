"""Slow, obvious versions of the kernels, written from the method and not from the kernels."""

import math
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np

WINDOW_US = 250_000


def timing_features(ts_us, sizes):
    gaps = np.diff(ts_us) / 1e6
    mean_gap = gaps.mean() if len(gaps) else 0
    return {
        "rate": len(sizes) * 4,
        "byte_rate": sum(sizes) * 4,
        "mean_iat": mean_gap,
        "cv_iat": gaps.std() / mean_gap if mean_gap else 0,
        "mean_size": np.mean(sizes),
        "small_frac": np.mean([size <= 200 for size in sizes]),
        "duty_cycle": len({ts % WINDOW_US // 25_000 for ts in ts_us}) / 10,
    }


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


def scan(grid, settings, burn_in_end, weight=None):
    """(window, flow) -> (evidence, v, u). `weight(i, j)` is W; without it a clique's flows all have weight 1."""
    rule, p = settings.normaliser, settings.nos
    mean, variance, updates = defaultdict(float), defaultdict(float), Counter()
    state, events, cliques, out = defaultdict(lambda: (0.0, 0.0)), {}, {}, {}
    for window, cells in grid.items():
        deviations = defaultdict(list)
        for flow, device, clique, x in cells:
            cliques[flow] = clique
            spread = np.sqrt(variance[device] + rule.epsilon)
            z = np.clip((x - mean[device]) / spread, -rule.clip, rule.clip)
            deviations[device].append(x - mean[device] if window < burn_in_end else z * spread)
            evidence = p.zeta * np.linalg.norm(z, p.p)
            coupling = sum(
                (weight(flow, other) if weight else cliques[other] == clique) * event
                for (at, other), event in events.items()
                if at == window - 1 - p.tau and other != flow
            )
            v, u = state[flow]
            slope = p.alpha * v**2 / (1 + p.kappa * v**2) + p.beta * v + p.gamma - u + evidence + p.g * coupling
            slope -= p.lambda_ * v + p.chi * (v - p.v_rest)
            next_v = v + 0.25 * slope - p.r * events.get((window - 1, flow), 0)
            if p.v_max is not None:
                next_v = min(max(next_v, 0), p.v_max)
            state[flow] = next_v, u + 0.25 * (p.a * p.b * v - (p.a + p.mu) * u)
            events[window, flow] = 1 / (1 + math.exp(min(700, -p.k * (next_v - p.theta))))
            out[window, flow] = evidence, *state[flow]
        events = {key: event for key, event in events.items() if key[0] >= window - p.tau}
        for device, d in deviations.items():
            if window < burn_in_end or not rule.freeze:
                warm_up = 1 / (updates[device] + 1)
                mean[device] = mean[device] + max(rule.lambda_m, warm_up) * np.mean(d, axis=0)
                change = np.mean(np.square(d), axis=0) - variance[device]
                variance[device] = variance[device] + max(rule.lambda_v, warm_up) * change
                updates[device] += 1
    return out


def gates(alarmed, live_end, k, m, quarantine_us):
    spans = []
    for window in range(live_end):
        if sum(window - back in alarmed for back in range(m)) >= k:
            start = (window + 1) * WINDOW_US
            if spans and start <= spans[-1][1]:
                spans[-1][1] = start + quarantine_us
            else:
                spans.append([start, start + quarantine_us])
    return spans


def wfq_delays(ts_us, sizes, queues, weights, link_bps):
    """In exact fractions: drain the fluid system itself, and read each packet's tag off its virtual time."""
    bytes_per_us, count = Fraction(link_bps) / 8_000_000, len(ts_us)
    weights = [Fraction(weight) for weight in weights]
    backlog, tags, virtual, now = defaultdict(list), [], Fraction(0), Fraction(0)
    for packet in range(count):
        while (heads := [queue[0] for queue in backlog.values() if queue]) and now < ts_us[packet]:
            speed = bytes_per_us / sum(weights[head] for head in heads)
            step = min(ts_us[packet] - now, min(tags[head] - virtual for head in heads) / speed)
            now, virtual = now + step, virtual + step * speed
            for queue in backlog.values():
                queue[:] = [waiting for waiting in queue if tags[waiting] > virtual]
        now, queue = Fraction(ts_us[packet]), backlog[queues[packet]]
        tags.append((tags[queue[-1]] if queue else virtual) + sizes[packet] / weights[packet])
        queue.append(packet)
    delays, unsent, now = [None] * count, set(range(count)), Fraction(0)
    while unsent:
        now = max(now, min(ts_us[packet] for packet in unsent))
        packet = min((tags[packet], packet) for packet in unsent if ts_us[packet] <= now)[1]
        delays[packet] = float(now - ts_us[packet])
        now += sizes[packet] / bytes_per_us
        unsent.remove(packet)
    return delays, tags


def limited_delays(ts_us, sizes, queues, weights, link_bps, buffer_bytes):
    """Fair queueing with a buffer, event by event in exact fractions. With one queue it is a plain queue."""
    bytes_per_us, delays = Fraction(link_bps) / 8_000_000, [math.nan] * len(ts_us)
    weights = [Fraction(weight) for weight in weights]
    waiting, fluid, tags = [], defaultdict(list), {}
    virtual, now, free_us = Fraction(0), Fraction(0), Fraction(0)

    def send_until(end_us):
        nonlocal free_us
        while waiting and free_us < end_us:
            packet = min(waiting, key=lambda each: (tags[each], each))
            waiting.remove(packet)
            delays[packet] = float(free_us - ts_us[packet])
            free_us += sizes[packet] / bytes_per_us

    for packet, arrival_us in enumerate(ts_us):
        send_until(arrival_us)
        if free_us < arrival_us:  # the link fell idle, and forgets
            fluid.clear()
            free_us = Fraction(arrival_us)
        while (heads := [queue[0] for queue in fluid.values() if queue]) and now < arrival_us:
            speed = bytes_per_us / sum(weights[head] for head in heads)
            step = min(arrival_us - now, min(tags[head] - virtual for head in heads) / speed)
            now, virtual = now + step, virtual + step * speed
            for queue in fluid.values():
                queue[:] = [each for each in queue if tags[each] > virtual]
        now, own = Fraction(arrival_us), fluid[queues[packet]]
        tags[packet] = (tags[own[-1]] if own else virtual) + sizes[packet] / weights[packet]
        own.append(packet)
        waiting.append(packet)
        on_wire = (free_us - now) * bytes_per_us
        while on_wire + sum(sizes[each] for each in waiting) > buffer_bytes and len(waiting) > (on_wire == 0):
            length = Counter()
            for each in waiting:
                length[queues[each]] += sizes[each]
            victim = max(waiting, key=lambda each: (length[queues[each]], each))
            waiting.remove(victim)
            fluid[queues[victim]] = [each for each in fluid[queues[victim]] if each != victim]
    send_until(math.inf)
    return delays
