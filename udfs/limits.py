"""The one scan that turns any signal into evidence: it holds each count against its limit, and learns from the rest.

It knows nothing of what a signal counts. Each is summed over steps of four lengths, and a limit looks at the last few
steps of one length whenever such a step closes.
"""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, grown, inline, inner, lean
from nosgate.udfs.ledger import (
    COMPUTER,
    FIGURES_KEPT,
    HIT,
    LOWEST_HOUR,
    NETWORK,
    NO_BASELINE,
    OWN,
    SECOND_LOWEST,
    STEP_S,
    STEPS_KEPT,
    SUM,
    Ledger,
)

HOUR_S, DAY_S = 3600, 86_400
_SECONDS, _TENS, _LONGEST = 0, 1, 3  # levels
_STEPS_OF_AN_HOUR = HOUR_S // STEP_S[_LONGEST]

LEAST_HISTORY_S = HOUR_S
_SPANS_TO_LEARN = 3  # a limit needs so many of its own spans of learning
_LEAST_HOLD_S = 600
# A new highest figure waits at least this long before it raises the record. A hit in that time discards it.
_RIPENING_S = DAY_S // 2
# A record may grow to at most this many times its anchor, which is about the record at the end of learning.
# So an attacker who sends a little more each day still passes the limit in the end.
_MOST_GROWTH = 2
# Every half day, a record falls by the first share of its distance to the anchor, and the anchor rises by the second.
# So a raised record takes about a month to fall most of the way back, and the anchor about a year to follow it.
_RECORD_LEAK, _ANCHOR_DRIFT = 0.02, 0.002
# The tail's exponent says how fast a device's highest figure grows with the time observed. It is estimated from the
# devices' peaks. These are the starting guess, and how many observed peaks that guess counts as.
PRIOR_EXPONENT, _PRIOR_WEIGHT = 0.2, 40
_LEAST_USEFUL_PEAK = 5  # smaller counts are too coarse to show a tail
# The budget of false alerts is split among this many limits: about as many as can fire independently of each other.
_LIMITS_THAT_FIRE = 4
_LEAST_MARGIN, _MOST_MARGIN = 1.25, 8.0
_STEADY_MARGIN = 0.6  # what a steady figure may exceed its record by, at the default budget
# A relearnt device may normally do more than the fixed limit for any device allows. That limit is then raised to
# this many times the device's record.
SPARED_MARGIN = 2


class _Rows(NamedTuple):
    start_us: Array
    device_id: Array
    judged_as: Array
    signals: Array  # by signal and row
    is_held: Array  # filled in by the scan


@inner
def _learnt_s(device: Any, limit: Any, now_s: int) -> int:
    """How long the device learnt this limit, or 0 if it still does."""
    until_s = max(device.learns_until_s, limit.learns_until_s)
    return int(until_s - max(device.learns_from_s, limit.learns_from_s)) if now_s > until_s else 0


@inner
def hold_s(lasts_s: int) -> int:
    """How long a hit keeps its incident running."""
    return max(_LEAST_HOLD_S, 3 * lasts_s)


@inner
def _measure(steps: Array, newest: int, limit: Any) -> tuple[float, float, int]:
    """The figure to compare with the limit, a high figure that shows how uneven the steps are, and the busy steps.

    If the first is the lowest step, second lowest step or lowest hour, the second is the highest of the same kind.
    For a sum, both are the sum. The third value is the number of steps whose count is above 0.
    """
    total = busy = part = highest = second_highest = 0
    lowest = second_lowest = 1 << 62
    for back in range(limit.steps):
        count = steps[(newest - back) % STEPS_KEPT, limit.signal]
        total, busy, part = total + count, busy + (count > 0), part + count
        if limit.measure != LOWEST_HOUR or (back + 1) % _STEPS_OF_AN_HOUR == 0:
            lowest, second_lowest = min(lowest, part), min(second_lowest, max(lowest, part))
            highest, second_highest = max(highest, part), max(second_highest, min(highest, part))
            part = 0
    if limit.measure == SUM:
        lowest = highest = total
    elif limit.measure == SECOND_LOWEST:
        lowest, highest = second_lowest, second_highest
    return float(max(0, lowest)), float(highest), busy


@inner
def _learnt_bound(ledger: Ledger, device_id: int, index: int, now_s: int) -> tuple[float, float, int]:
    """What the device's history, or else the network's, allows; the record behind that; and whose it is."""
    clock, limit, device = ledger.clock[0], ledger.limits[index], ledger.devices[device_id]
    history, learnt_s = ledger.history[device_id, index], _learnt_s(device, limit, now_s)
    factor = limit.factors[device.judged_as if learnt_s else COMPUTER]  # a newcomer may be anything
    if now_s <= max(clock.burn_in_end_s, limit.learns_until_s) or factor == np.inf:
        return np.inf, 0.0, NO_BASELINE
    record, basis = history.record, OWN
    if learnt_s == 0:
        record, basis, learnt_s = limit.network_record, NETWORK, clock.burn_in_end_s - clock.start_s
    if learnt_s < max(_SPANS_TO_LEARN * limit.steps * STEP_S[limit.level], LEAST_HISTORY_S):
        return np.inf, 0.0, NO_BASELINE
    # Normal traffic beats the highest figure of T days about once in T more days, which may be too many false alerts.
    # So the limit is the record times a margin, chosen so that it is passed only as often as the budget allows.
    # The formula assumes that high figures get rarer by a power law.
    margin = (_LIMITS_THAT_FIRE * DAY_S / (ledger.budget * learnt_s)) ** clock.tail_exponent
    margin, least = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN), factor * limit.least * ledger.strictness
    if limit.measure == SUM:
        return max(least, margin * record), record, basis
    # The lowest steps vary little, so the margin multiplies only the gap between the typical figure and the record.
    # The limit is still at least 1.6 times the record, at the default budget.
    typical, closely = min(history.typical, record), (1 + _STEADY_MARGIN * ledger.strictness) * record
    return max(least, closely, typical + margin * (record - typical)), record, basis


@inner
def _bound(ledger: Ledger, device_id: int, index: int, now_s: int) -> tuple[float, float, int]:
    """The lower of the learnt bound and that for any device, as `_learnt_bound` gives it."""
    limit, device = ledger.limits[index], ledger.devices[device_id]
    bound, record, basis = _learnt_bound(ledger, device_id, index, now_s)
    any_device = limit.any_device
    if device.is_relearning:
        history = ledger.history[device_id, index]
        if _learnt_s(device, limit, now_s) == 0:
            any_device, bound = max(any_device, history.spared), max(bound, history.spared)
        elif SPARED_MARGIN * history.record > any_device:
            any_device, record, basis = SPARED_MARGIN * history.record, history.record, OWN
    if any_device < bound:
        return any_device, record, OWN if basis == OWN and record < any_device else NO_BASELINE
    return bound, record, basis


@inner
def _is_over(ledger: Ledger, device_id: int, index: int, now_s: int, hit: Any) -> bool:
    """If so, `hit` says by how much, and since when."""
    limit = ledger.limits[index]
    steps, newest = ledger.counts[device_id, limit.level], now_s // STEP_S[limit.level] - 1
    figure, high_end, busy = _measure(steps, newest, limit)
    bound, record, basis = _bound(ledger, device_id, index, now_s)
    # Only what still goes on counts, so that an alert ends when its cause does.
    share = bound / limit.steps / 2 if limit.measure in (SUM, LOWEST_HOUR) else bound
    if figure < bound or steps[newest % STEPS_KEPT, limit.signal] < share or busy < limit.busy_steps:
        return False
    if high_end > limit.most_uneven * figure:
        return False
    guard = total = 0
    for back in range(limit.steps):
        step = (newest - back) % STEPS_KEPT
        guard, total = guard + steps[step, limit.guard_signal], total + steps[step, limit.signal]
        if steps[step, limit.signal] >= share:
            hit.began_us, hit.since_began = ledger.firsts_us[device_id, limit.level, step, limit.signal], total
    hit.time_s, hit.device_id, hit.limit, hit.total = now_s, device_id, index, ledger.totals[device_id, limit.signal]
    hit.figure, hit.bound, hit.record, hit.basis = figure, bound, record, basis
    for back in range(FIGURES_KEPT):
        kept = ledger.figures[device_id, index, (newest - back) % FIGURES_KEPT]
        hit.figures[back] = kept.figure if kept.turn == (newest - back) // FIGURES_KEPT else 0
    return bool(limit.guard_least <= guard / figure <= limit.guard_most)


@inner
def _hold(ledger: Ledger, hit: Any) -> None:
    """Stop the device's learning for a while, and throw away what it was about to learn."""
    device, limit = ledger.devices[hit.device_id], ledger.limits[hit.limit]
    device.held_until_s = max(device.held_until_s, hit.time_s + hold_s(limit.lasts_s))
    device.is_in_incident = True
    own = ledger.history[hit.device_id, hit.limit]
    own.highest_hit = max(own.highest_hit, hit.figure)
    for history in ledger.history[hit.device_id]:
        history.pending = history.ripe = 0


@inner
def _take_as_peak(history: Any) -> None:
    peak, history.pending = history.pending, 0
    history.highest_peak, peak = max(history.highest_peak, peak), min(history.highest_peak, peak)
    history.second_peak, peak = max(history.second_peak, peak), min(history.second_peak, peak)
    history.third_peak = max(history.third_peak, peak)
    history.record = history.anchor = history.highest_peak


@inner
def _move_records(ledger: Ledger, device_id: int, now_s: int) -> None:
    """While a limit learns, its record follows at once. Later it takes half a day or more."""
    device = ledger.devices[device_id]
    is_ripe = now_s - max(device.ripened_s, device.learns_until_s) >= _RIPENING_S
    for index, history in enumerate(ledger.history[device_id]):
        if not history.has_learnt:
            _take_as_peak(history)
            history.has_learnt = _learnt_s(device, ledger.limits[index], now_s) > 0
        elif is_ripe:
            leaked = history.record - _RECORD_LEAK * (history.record - history.anchor)
            history.record = max(leaked, min(history.ripe, _MOST_GROWTH * history.anchor))
            history.anchor += _ANCHOR_DRIFT * (history.record - history.anchor)
            history.ripe, history.pending = history.pending, 0
    if is_ripe:
        device.ripened_s = now_s


@inner
def _pool(ledger: Ledger) -> None:
    """The network's records, and Hill's estimate of the tail from every device's three highest peaks."""
    logs, peaks = PRIOR_EXPONENT * _PRIOR_WEIGHT, _PRIOR_WEIGHT
    for index, limit in enumerate(ledger.limits):
        limit.network_record = 0
        for device_id, device in enumerate(ledger.devices):
            history = ledger.history[device_id, index]
            if device.is_seen and device.learns_from_s < ledger.clock[0].burn_in_end_s:
                limit.network_record = max(limit.network_record, history.record)
            if limit.level <= _TENS and history.third_peak >= _LEAST_USEFUL_PEAK:
                logs += np.log(history.highest_peak * history.second_peak / history.third_peak**2)
                peaks += 2
    ledger.clock[0].tail_exponent = logs / peaks


@inner
def _pass_second_up(ledger: Ledger, device_id: int, second: int) -> None:
    """Add a second that has ended to the longer steps around it."""
    counts, firsts_us, own = ledger.counts[device_id], ledger.firsts_us[device_id], second % STEPS_KEPT
    for signal in range(counts.shape[2]):
        if counts[_SECONDS, own, signal]:
            ledger.totals[device_id, signal] += counts[_SECONDS, own, signal]
            for above in range(1, len(STEP_S)):
                step = second // STEP_S[above] % STEPS_KEPT
                if counts[above, step, signal] == 0:
                    firsts_us[above, step, signal] = firsts_us[_SECONDS, own, signal]
                counts[above, step, signal] += counts[_SECONDS, own, signal]


@inner
def _close_step(ledger: Ledger, device_id: int, level: int, now_s: int, hits: Array, found: int) -> int:
    """Judge the device's step that ends now, and learn from it. Returns the new number of hits."""
    device, steps, newest = ledger.devices[device_id], ledger.counts[device_id, level], now_s // STEP_S[level] - 1
    if level == _SECONDS:
        _pass_second_up(ledger, device_id, newest)
    for index, limit in enumerate(ledger.limits):
        if limit.level != level or (limit.measure == SUM and steps[newest % STEPS_KEPT, limit.signal] <= 0):
            continue
        history, is_learning = ledger.history[device_id, index], _learnt_s(device, limit, now_s) == 0
        if not is_learning and not history.has_learnt:
            _take_as_peak(history)
        history.has_learnt = not is_learning
        figure = _measure(steps, newest, limit)[0]
        kept = ledger.figures[device_id, index, newest % FIGURES_KEPT]
        kept.turn, kept.figure = newest // FIGURES_KEPT, figure
        may_be_over = figure >= min(limit.any_device, limit.least * ledger.strictness)
        if may_be_over and _is_over(ledger, device_id, index, now_s, hits[found]):
            _hold(ledger, hits[found])
            found += 1
        if device.held_until_s < now_s:
            history.pending = max(history.pending, figure)
            if is_learning and now_s - max(device.learns_from_s, limit.learns_from_s) >= limit.steps * STEP_S[level]:
                history.figures_seen += 1
                history.typical += (figure - history.typical) / history.figures_seen
    if level == _LONGEST and device.held_until_s < now_s:
        _move_records(ledger, device_id, now_s)
    return found


@inner
def _advance(ledger: Ledger, active: Array, active_count: Array, now_s: int, hits: Array, found: int) -> int:
    """Close every step that ends by `now_s`. Returns the new number of hits, which is up to one more for each device and limit."""
    clock = ledger.clock[0]
    for level in range(len(STEP_S)):
        end_s = (clock.now_s // STEP_S[level] + 1) * STEP_S[level]
        if end_s > now_s:
            break
        for device_id in active[level, : active_count[level]]:
            ledger.devices[device_id].open_levels &= ~(1 << level)
            found = _close_step(ledger, device_id, level, end_s, hits, found)
        if level == _LONGEST and active_count[level]:
            _pool(ledger)
        active_count[level] = 0
    clock.now_s = max(clock.now_s, now_s)
    return found


@inner
def _open_second(ledger: Ledger, active: Array, active_count: Array, device_id: int, now_s: int) -> None:
    """Clear the old counts from the slots that new steps now reuse, and list the device to be judged as they end."""
    device, counts = ledger.devices[device_id], ledger.counts[device_id]
    if device.is_in_incident and device.held_until_s <= now_s:
        # The incident is over. Its counts must neither raise another nor be learnt.
        counts[:], device.is_in_incident = 0, False
    for level in range(len(STEP_S)):
        step = now_s // STEP_S[level]
        for stale in range(max(device.last_s // STEP_S[level] + 1, step - STEPS_KEPT + 1), step + 1):
            counts[level, stale % STEPS_KEPT] = 0
        if not device.open_levels >> level & 1:
            device.open_levels |= 1 << level
            active[level, active_count[level]] = device_id
            active_count[level] += 1
    device.last_s = now_s


@inline
def _count(ledger: Ledger, device_id: int, ts_us: int, amounts: Array) -> None:
    step = ts_us // 1_000_000 % STEPS_KEPT
    for signal, amount in enumerate(amounts):
        if amount:
            if ledger.counts[device_id, _SECONDS, step, signal] == 0:
                ledger.firsts_us[device_id, _SECONDS, step, signal] = ts_us
            ledger.counts[device_id, _SECONDS, step, signal] += amount


@lean
def _scan_from(
    row: int, ledger: Ledger, rows: _Rows, until_s: int, active: Array, active_count: Array, hits: Array, found: int
) -> tuple[int, int]:
    """Returns the next row and the new number of hits. It stops early if `hits` may be too short."""
    while row <= len(rows.start_us):
        now_s = rows.start_us[row] // 1_000_000 if row < len(rows.start_us) else until_s
        if now_s > ledger.clock[0].now_s:
            if found + active_count[_LONGEST] * len(ledger.limits) >= len(hits):
                break
            found = _advance(ledger, active, active_count, now_s, hits, found)
        if row < len(rows.start_us):
            device = ledger.devices[rows.device_id[row]]
            if device.last_s != now_s:
                _open_second(ledger, active, active_count, rows.device_id[row], now_s)
            device.judged_as, rows.is_held[row] = rows.judged_as[row], device.is_in_incident
            _count(ledger, rows.device_id[row], rows.start_us[row], rows.signals[:, row])
        row += 1
    return row, found


def scan(
    ledger: Ledger, start_us: Array, device_ids: Array, judged_as: Array, signals: Array, until_s: int
) -> tuple[Array, Array]:
    """Count rows in time order, and go on to `until_s`. `signals` is by signal and row.

    Returns the hits, and for each row whether its device was in an incident.
    """
    is_open = ledger.devices["open_levels"] >> np.arange(len(STEP_S))[:, None] & 1
    # For each level, the devices to judge as its step closes come first.
    active, active_count = np.argsort(-is_open, kind="stable"), is_open.sum(axis=1)
    rows = _Rows(start_us, device_ids, judged_as, signals, np.empty(len(start_us), bool))
    hits, found, row = np.zeros(0, HIT), 0, 0
    while row <= len(start_us):
        hits = grown(hits, found + int(active_count[_LONGEST]) * len(ledger.limits) + 1)
        row, found = _scan_from(row, ledger, rows, until_s, active, active_count, hits, found)
    return hits[:found], rows.is_held
