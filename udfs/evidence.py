"""The one scan that turns any signal into evidence: it holds each count against its limit, and learns from the rest.

It knows nothing of what a signal counts. Each is summed over steps of four lengths, and a limit looks at the last few
steps of one length whenever such a step closes.
"""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, inline, kernel, lean

HOUR_S, DAY_S = 3600, 86_400
STEP_S = (1, 10, 60, 1200)  # by level
_SECONDS, _TENS, _LONGEST = 0, 1, 3
STEPS_KEPT = 16
SUM, LOWEST, SECOND_LOWEST = range(3)  # how a limit's steps become one figure
NO_BASELINE, NETWORK, OWN = range(3)  # whose history a figure was held against

LEAST_HISTORY_S = HOUR_S
_SPANS_TO_LEARN = 3  # a limit needs so many of its own spans of learning
_SAME_INCIDENT_S = 600
_RIPENING_S = DAY_S // 2  # what an attack adds is thrown away if it is found within this time
_MOST_GROWTH = 2  # a record never passes this multiple of its anchor, so a slow ramp is caught in the end
_RECORD_LEAK, _ANCHOR_DRIFT = 0.02, 0.002  # each half day; so a record fades in a month, and an anchor moves in a year
# The tail's exponent before any traffic is seen, and the number of peaks that this guess is worth.
PRIOR_EXPONENT, _PRIOR_WEIGHT = 0.2, 40
_LEAST_USEFUL_PEAK = 5  # smaller counts are too coarse to show a tail
_LIMITS_THAT_FIRE = 4  # about how many independent ones share the budget
_LEAST_MARGIN, _MOST_MARGIN = 1.25, 8.0
_STEADY_MARGIN = 0.6  # what a steady figure may exceed its record by, at the default budget
_VARIED_FACTOR = 4  # computers and newcomers get this much more than a limit's least


def _record_type(**fields: type) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


LIMIT = _record_type(
    signal=np.int64,
    level=np.int64,
    steps=np.int64,
    measure=np.int64,
    any_device=np.float64,  # too much for any home device, so it needs no baseline
    least=np.float64,  # the least that a learnt limit can be
    busy_steps=np.int64,  # how many steps must hold something
    guard_signal=np.int64,
    guard_least=np.float64,  # the range of the guard's sum, as a share of the limit's figure
    guard_most=np.float64,
    lasts_s=np.int64,  # how long a hit stands before it must be renewed
    suits_computers=np.bool_,
    learns_from_s=np.int64,  # a limit that was added to a saved state learns later than the devices did
    learns_until_s=np.int64,
    network_record=np.float64,
)
DEVICE = _record_type(
    learns_from_s=np.int64,
    learns_until_s=np.int64,
    last_s=np.int64,
    held_until_s=np.int64,  # the end of its incident; nothing is learnt before then
    loud_until_s=np.int64,
    ripened_s=np.int64,
    open_levels=np.int64,  # a bit for each level whose current step it was active in
    is_seen=np.bool_,
    is_relearning=np.bool_,
    is_in_incident=np.bool_,
    is_computer=np.bool_,
)
HISTORY = _record_type(
    record=np.float64,
    anchor=np.float64,  # the record at the end of learning, more or less
    pending=np.float64,  # the highest figure lately
    ripe=np.float64,  # the one before, which counts next
    typical=np.float64,
    figures_seen=np.float64,
    highest_peak=np.float64,
    second_peak=np.float64,
    third_peak=np.float64,
    has_learnt=np.bool_,
)
CLOCK = _record_type(now_s=np.int64, start_s=np.int64, burn_in_end_s=np.int64, tail_exponent=np.float64)
HIT = _record_type(
    time_s=np.int64,
    device_id=np.int64,
    limit=np.int64,
    figure=np.float64,
    record=np.float64,
    basis=np.int64,
    opens_incident=np.bool_,
)


class Ledger(NamedTuple):
    clock: Array  # one CLOCK
    limits: Array  # LIMIT, in the order in which they name an alert
    devices: Array  # DEVICE
    history: Array  # HISTORY, by device and limit
    counts: Array  # by device, level, step and signal
    budget: float  # false alerts for each device and day
    strictness: float  # 1 at the default budget


@inline
def _learnt_s(device: Any, limit: Any, now_s: int) -> int:
    """How long the device learnt this limit, or 0 if it still does."""
    until_s = max(device.learns_until_s, limit.learns_until_s)
    return int(until_s - max(device.learns_from_s, limit.learns_from_s)) if now_s > until_s else 0


@inline
def _measure(steps: Array, newest: int, limit: Any) -> tuple[float, int]:
    """The limit's figure, and how many of its steps hold anything."""
    total = busy = 0
    lowest = second_lowest = 1 << 62
    for back in range(limit.steps):
        count = steps[(newest - back) % STEPS_KEPT, limit.signal]
        total, busy = total + count, busy + (count > 0)
        lowest, second_lowest = min(lowest, count), min(second_lowest, max(lowest, count))
    return float(max(0, total if limit.measure == SUM else lowest if limit.measure == LOWEST else second_lowest)), busy


@lean
def _learnt_bound(ledger: Ledger, device_id: int, index: int, now_s: int) -> tuple[float, float, int]:
    """What the device's history, or else the network's, allows; the record behind that; and whose it is."""
    clock, limit, device = ledger.clock[0], ledger.limits[index], ledger.devices[device_id]
    history, learnt_s = ledger.history[device_id, index], _learnt_s(device, limit, now_s)
    is_varied = learnt_s == 0 or device.is_computer
    if now_s <= max(clock.burn_in_end_s, limit.learns_until_s) or (is_varied and not limit.suits_computers):
        return np.inf, 0.0, NO_BASELINE
    record, basis = history.record, OWN
    if learnt_s == 0:
        record, basis, learnt_s = limit.network_record, NETWORK, clock.burn_in_end_s - clock.start_s
    if learnt_s < max(_SPANS_TO_LEARN * limit.steps * STEP_S[limit.level], LEAST_HISTORY_S):
        return np.inf, 0.0, NO_BASELINE
    # A record of T days is beaten once in T days. With a power-law tail, this multiple of it is beaten on budget.
    margin = (_LIMITS_THAT_FIRE * DAY_S / (ledger.budget * learnt_s)) ** clock.tail_exponent
    margin, least = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN), limit.least * ledger.strictness
    if limit.measure == SUM:
        return max(least * (_VARIED_FACTOR if is_varied else 1), margin * record), record, basis
    # A figure that hardly moves can be held closely.
    typical, closely = min(history.typical, record), (1 + _STEADY_MARGIN * ledger.strictness) * record
    return max(least, closely, typical + margin * (record - typical)), record, basis


@lean
def _is_over(ledger: Ledger, device_id: int, index: int, now_s: int, hit: Any) -> bool:
    """If so, `hit` says by how much."""
    limit = ledger.limits[index]
    steps, newest = ledger.counts[device_id, limit.level], now_s // STEP_S[limit.level] - 1
    figure, busy = _measure(steps, newest, limit)
    bound, record, basis = _learnt_bound(ledger, device_id, index, now_s)
    if limit.any_device < bound:
        bound, basis = limit.any_device, OWN if basis == OWN and record < limit.any_device else NO_BASELINE
    # Only what still goes on counts, so that an alert ends when its cause does.
    still_needed = bound / limit.steps / 2 if limit.measure == SUM else bound
    if figure < bound or steps[newest % STEPS_KEPT, limit.signal] < still_needed or busy < limit.busy_steps:
        return False
    guard = 0
    for back in range(limit.steps):
        guard += steps[(newest - back) % STEPS_KEPT, limit.guard_signal]
    hit.time_s, hit.device_id, hit.limit = now_s, device_id, index
    hit.figure, hit.record, hit.basis = figure, record, basis
    return bool(limit.guard_least <= guard / figure <= limit.guard_most)


@lean
def _hold(ledger: Ledger, hit: Any) -> None:
    """Open the device's incident or prolong it, and throw away what it was about to learn."""
    device, limit, now_s = ledger.devices[hit.device_id], ledger.limits[hit.limit], hit.time_s
    is_fresh_outburst = limit.level == _SECONDS and device.loud_until_s < now_s
    hit.opens_incident = device.held_until_s < now_s or is_fresh_outburst
    device.held_until_s = max(device.held_until_s, now_s + max(_SAME_INCIDENT_S, 3 * limit.lasts_s))
    device.is_in_incident = True
    if limit.level <= _TENS:
        device.loud_until_s = now_s + _SAME_INCIDENT_S
    for history in ledger.history[hit.device_id]:
        history.pending = history.ripe = 0


@inline
def _take_as_peak(history: Any) -> None:
    peak, history.pending = history.pending, 0
    history.highest_peak, peak = max(history.highest_peak, peak), min(history.highest_peak, peak)
    history.second_peak, peak = max(history.second_peak, peak), min(history.second_peak, peak)
    history.third_peak = max(history.third_peak, peak)
    history.record = history.anchor = history.highest_peak


@lean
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


@lean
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


@lean
def _close_step(ledger: Ledger, device_id: int, level: int, now_s: int, hit: Any) -> bool:
    """Judge the device's step that ends now, and learn from it. Returns whether `hit` was filled."""
    device, counts, newest = ledger.devices[device_id], ledger.counts[device_id], now_s // STEP_S[level] - 1
    if level == _SECONDS:
        for above in range(1, len(STEP_S)):
            for signal in range(counts.shape[2]):
                counts[above, newest // STEP_S[above] % STEPS_KEPT, signal] += counts[
                    level, newest % STEPS_KEPT, signal
                ]
    has_hit, steps = False, counts[level]
    for index, limit in enumerate(ledger.limits):
        if limit.level != level or (limit.measure == SUM and steps[newest % STEPS_KEPT, limit.signal] <= 0):
            continue
        history, is_learning = ledger.history[device_id, index], _learnt_s(device, limit, now_s) == 0
        if not is_learning and not history.has_learnt:
            _take_as_peak(history)
        history.has_learnt = not is_learning
        figure = _measure(steps, newest, limit)[0]
        may_be_over = not has_hit and figure >= min(limit.any_device, limit.least * ledger.strictness)
        if may_be_over and _is_over(ledger, device_id, index, now_s, hit):
            _hold(ledger, hit)
            has_hit = True
        if device.held_until_s < now_s:
            history.pending = max(history.pending, figure)
            if is_learning and now_s - max(device.learns_from_s, limit.learns_from_s) >= limit.steps * STEP_S[level]:
                history.figures_seen += 1
                history.typical += (figure - history.typical) / history.figures_seen
    if level == _LONGEST and device.held_until_s < now_s:
        _move_records(ledger, device_id, now_s)
    return has_hit


@lean
def _advance(ledger: Ledger, active: Array, active_count: Array, now_s: int, hits: Array, found: int) -> int:
    """Close every step that ends by `now_s`. Returns the new number of hits, which is up to one more a step."""
    clock = ledger.clock[0]
    for level in range(len(STEP_S)):
        end_s = (clock.now_s // STEP_S[level] + 1) * STEP_S[level]
        if end_s > now_s:
            break
        for device_id in active[level, : active_count[level]]:
            ledger.devices[device_id].open_levels &= ~(1 << level)
            found += _close_step(ledger, device_id, level, end_s, hits[found])
        if level == _LONGEST and active_count[level]:
            _pool(ledger)
        active_count[level] = 0
    clock.now_s = max(clock.now_s, now_s)
    return found


@lean
def _open_second(ledger: Ledger, active: Array, active_count: Array, device_id: int, now_s: int) -> None:
    """Empty the steps that have come round since the device was last active, and list it to be judged."""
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


@kernel
def scan(
    ledger: Ledger, second: Array, device_ids: Array, is_computer: Array, signals: Array, until_s: int
) -> tuple[Array, Array]:
    """Count rows in time order, and go on to `until_s`. `signals` is by signal and row.

    Returns the hits, and for each row whether its device was in an incident.
    """
    active = np.empty((len(STEP_S), len(ledger.devices)), np.int64)  # the devices to judge as each level's step closes
    active_count = np.zeros(len(STEP_S), np.int64)
    for device_id, device in enumerate(ledger.devices):
        for level in range(len(STEP_S)):
            if device.open_levels >> level & 1:
                active[level, active_count[level]] = device_id
                active_count[level] += 1
    hits, found = np.zeros(2 * active.size + 1, HIT), 0
    is_held = np.empty(len(second), np.bool_)
    for row, now_s in enumerate(second):
        if now_s > ledger.clock[0].now_s:
            found = _advance(ledger, active, active_count, now_s, hits, found)
            if found + active.size >= len(hits):
                hits = np.concatenate((hits, hits))
        device_id = device_ids[row]
        device = ledger.devices[device_id]
        if device.last_s != now_s:
            _open_second(ledger, active, active_count, device_id, now_s)
        device.is_computer, is_held[row] = is_computer[row], device.is_in_incident
        for signal in range(len(signals)):
            ledger.counts[device_id, _SECONDS, now_s % STEPS_KEPT, signal] += signals[signal, row]
    return hits[: _advance(ledger, active, active_count, until_s, hits, found)], is_held
