"""One device's signal held against one limit, second by second, for less than the half day in which records move."""


def hits(counts, step_s, steps, measure, any_device, least, margin, burn_in_s, until_s):
    """`counts` is by second, from 0. Each hit is (time, figure, when it began, the sum since)."""
    found, kept, record, held_until_s, is_in_incident = [], {}, 0, -1, False
    for now_s in range(until_s + 1):
        if now_s % step_s == 0 and any(second in kept for second in range(now_s - step_s, now_s)):
            ends = range(now_s, now_s - steps * step_s, -step_s)
            sums = [sum(kept.get(second, 0) for second in range(end - step_s, end)) for end in ends]
            figure = {"sum": sum(sums), "lowest": min(sums), "second lowest": sorted(sums)[1]}[measure]
            bound = min(any_device, max(least, margin * record)) if now_s > burn_in_s else any_device
            share = bound / steps / 2 if measure == "sum" else bound
            if figure >= bound and sums[0] >= share:
                back = max(back for back, each in enumerate(sums) if each >= share)
                began_s = min(second for second in range(ends[back] - step_s, ends[back]) if second in kept)
                found.append((now_s, figure, began_s * 10**6, sum(sums[: back + 1])))
                held_until_s, is_in_incident = now_s + max(600, 3 * step_s), True
            if now_s <= burn_in_s and held_until_s < now_s:
                record = max(record, figure)
        if now_s in counts:
            if is_in_incident and held_until_s <= now_s:
                kept, is_in_incident = {}, False
            kept[now_s] = counts[now_s]
    return found
