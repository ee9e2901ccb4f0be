"""As each bucket closes, hold a device's counts against its limits, and learn from those that stay within them."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs import habits
from nosgate.udfs import ledger as at
from nosgate.udfs.jit import Array, lean
from nosgate.udfs.ledger import BUCKET_S, DAY_S, DEPTH, HOUR_S, Ledger

# The columns of the table of rules
COUNTER, LEVEL, BUCKETS, RANK, ABSOLUTE, FLOOR, GUARD, GUARD_SHARE, SPREAD, IS_UNIVERSAL = range(10)
# The columns of a hit. One that opens an alert is followed by its samples.
TIME, UNTIL, DEVICE, RULE, VALUE, USUAL, BASIS, IS_NEW, SPAN_S, SLOT_S, HIT_SAMPLES = range(11)
HIT_DOMAIN = HIT_SAMPLES + 5 * at.SAMPLES
HIT_WORDS = HIT_DOMAIN + 64
NO_BASELINE, NETWORK, OWN = range(3)
HABIT_RULE = -1

LEAST_HISTORY_S = HOUR_S
_SAME_INCIDENT_S = 600
_COMMIT_S = DAY_S // 2
_HEAVY_MINUTE_BYTES = 100_000
_BROWSING_HOSTS, _ROAMS_FOR_S = 15, 7 * DAY_S
_PRIOR_EXPONENT, _PRIOR_WEIGHT = 0.2, 40
_RULES_THAT_FIRE = 4  # about how many independent ones share the budget


class Policy(NamedTuple):
    rules: Array  # float64
    budget: float  # false alerts for each device and day
    strictness: float  # scales the floors: 1 at the default budget


@lean
def learnt_for(devices: Array, clock: Array, device: int, now: int) -> int:
    """How long the device has learnt, if by `now` that is enough; else 0."""
    if devices[device, at.LEARNT_S] or now <= clock[at.BURN_IN_END]:
        return int(devices[device, at.LEARNT_S])
    needed_s = min(clock[at.BURN_IN_END] - clock[at.START], DAY_S)
    if devices[device, at.FIRST_SEEN] < clock[at.BURN_IN_END] and not devices[device, at.IS_RELEARNING]:
        needed_s //= 2
    had_s = now - devices[device, at.FIRST_SEEN]
    return int(had_s) if had_s >= max(needed_s, LEAST_HISTORY_S) else 0


@lean
def _upload(counts: Array, device: int, level: int, bucket: int) -> int:
    """Bytes sent, less what acknowledging a download takes."""
    return int(max(0, counts[device, level, bucket, at.SENT] - counts[device, level, bucket, at.RECEIVED] // 8))


@lean
def _sum(counts: Array, device: int, level: int, newest: int, buckets: int, counter: int) -> int:
    total = 0
    for back in range(buckets):
        total += counts[device, level, (newest - back) & (DEPTH - 1), counter]
    return total


@lean
def _measure(counts: Array, device: int, newest: int, rule: Array) -> tuple[float, float, int]:
    """The rule's figure, the newest bucket's, and how many buckets hold anything."""
    level, buckets, counter = int(rule[LEVEL]), int(rule[BUCKETS]), int(rule[COUNTER])
    total = latest = active = 0
    lowest = second_lowest = 1 << 62
    for back in range(buckets):
        bucket = (newest - back) & (DEPTH - 1)
        value = _upload(counts, device, level, bucket) if counter == at.SENT else counts[device, level, bucket, counter]
        latest, total, active = latest if back else value, total + value, active + (value > 0)
        lowest, second_lowest = min(lowest, value), min(second_lowest, max(lowest, value))
    return float(total if rule[RANK] == 0 else lowest if rule[RANK] == 1 else second_lowest), float(latest), active


@lean
def _limit(ledger: Ledger, policy: Policy, device: int, index: int, now: int) -> tuple[float, float, int]:
    """What the device's history, or else the network's, allows; the record behind that; and whose it is."""
    rule, history, learnt_s = policy.rules[index], ledger.history[device, index], ledger.devices[device, at.LEARNT_S]
    floor, span_s = rule[FLOOR] * policy.strictness, rule[BUCKETS] * BUCKET_S[int(rule[LEVEL])]
    is_varied = learnt_s == 0 or ledger.devices[device, at.ROAMS_UNTIL] > now
    if now <= ledger.clock[at.BURN_IN_END] or (is_varied and not rule[IS_UNIVERSAL]):
        return np.inf, 0.0, NO_BASELINE
    record, basis = history[at.RECORD], OWN
    if learnt_s == 0:
        record, basis, learnt_s = ledger.pooled[index], NETWORK, ledger.clock[at.BURN_IN_END] - ledger.clock[at.START]
    if learnt_s < max(3 * span_s, LEAST_HISTORY_S):
        return np.inf, 0.0, NO_BASELINE
    # A record of T days is beaten once in T days. With a power-law tail, this multiple of it is beaten on budget.
    exponent = ledger.pooled[-1] or _PRIOR_EXPONENT
    margin = min(max((_RULES_THAT_FIRE * DAY_S / (policy.budget * learnt_s)) ** exponent, 1.25), 8.0)
    if rule[RANK] == 0:
        return max(floor * (4 if is_varied else 1), margin * record), record, basis
    # A floor that hardly moves can be held closely.
    typical = min(history[at.TYPICAL], record)
    return max(floor, (1 + 0.6 * policy.strictness) * record, typical + margin * (record - typical)), record, basis


@lean
def _report(ledger: Ledger, hits: Array, device: int, end: int, level: int, lasts_s: int, counter: int) -> int:
    """Add a hit, hold the device, and decide whether this opens an alert or belongs to the last. Returns its row."""
    state, hit = ledger.devices[device], hits[ledger.clock[at.HITS]]
    ledger.clock[at.HITS] += 1
    is_loud = level <= at.TENS
    hit[TIME], hit[UNTIL], hit[DEVICE] = end, end + lasts_s, device
    hit[IS_NEW] = state[at.HELD_UNTIL] < end or (level == at.SECONDS and state[at.LOUD_UNTIL] < end)
    state[at.HELD_UNTIL] = max(state[at.HELD_UNTIL], end + max(_SAME_INCIDENT_S, 3 * lasts_s))
    if is_loud:
        state[at.LOUD_UNTIL] = end + _SAME_INCIDENT_S
    for index in range(ledger.history.shape[1]):
        ledger.history[device, index, at.PENDING] = 0
        ledger.history[device, index, at.RIPE] = 0
    if hit[IS_NEW]:
        taken = ledger.samples_taken[device, counter]
        for sample in range(at.SAMPLES):
            for word in range(5):
                hit[HIT_SAMPLES + 5 * sample + word] = ledger.samples[device, counter, sample % max(taken, 1), word]
        for place in range(64):
            hit[HIT_DOMAIN + place] = ledger.domains[device, place]
    return int(ledger.clock[at.HITS] - 1)


@lean
def _learn(ledger: Ledger, device: int, end: int) -> None:
    """Move what was seen towards the records. After burn-in that takes half a day or more, so an attack cannot raise
    its own limit, and a record never passes twice its anchor, so neither can a slow ramp."""
    state, history = ledger.devices[device], ledger.history[device]
    if state[at.LEARNT_S] and end - state[at.COMMITTED] < _COMMIT_S:
        return
    for rule in history:
        if state[at.LEARNT_S] == 0:
            peak = rule[at.PENDING]
            for place in range(at.PEAKS, at.PEAKS + 3):
                rule[place], peak = max(rule[place], peak), min(rule[place], peak)
            rule[at.RECORD] = rule[at.ANCHOR] = rule[at.PEAKS]
        else:
            leaked = rule[at.RECORD] - 0.02 * (rule[at.RECORD] - rule[at.ANCHOR])
            rule[at.RECORD] = max(leaked, min(rule[at.RIPE], 2 * rule[at.ANCHOR]))
            rule[at.ANCHOR] += 0.002 * (rule[at.RECORD] - rule[at.ANCHOR])
            rule[at.RIPE] = rule[at.PENDING]
        rule[at.PENDING] = 0
    state[at.COMMITTED] = end


@lean
def _pool(ledger: Ledger, rules: Array) -> None:
    """The network's records, and Hill's estimate of the tail from every device's three highest burn-in peaks."""
    logs, count = _PRIOR_EXPONENT * _PRIOR_WEIGHT, _PRIOR_WEIGHT
    ledger.pooled[:] = 0
    for device in range(len(ledger.devices)):
        for index in range(len(rules) if ledger.devices[device, at.FIRST_SEEN] else 0):
            history = ledger.history[device, index]
            if ledger.devices[device, at.FIRST_SEEN] < ledger.clock[at.BURN_IN_END]:
                ledger.pooled[index] = max(ledger.pooled[index], history[at.RECORD])
            if rules[index, LEVEL] <= at.TENS and history[at.PEAKS + 2] >= 5:
                logs += np.log(history[at.PEAKS] * history[at.PEAKS + 1] / history[at.PEAKS + 2] ** 2)
                count += 2
    ledger.pooled[-1] = logs / count


@lean
def _note_use(ledger: Ledger, device: int, level: int, end: int) -> None:
    state, counts, minute = ledger.devices[device], ledger.counts, (end - 1) // 60
    if level == at.TENS and _sum(counts, device, at.MINUTES, minute, 10, at.WEB_HOSTS) >= _BROWSING_HOSTS:
        received, sent = (
            _sum(counts, device, at.MINUTES, minute, 10, at.RECEIVED),
            _sum(counts, device, at.MINUTES, minute, 10, at.SENT),
        )
        if received >= sent or not state[at.IS_TWO_WAY]:
            state[at.ROAMS_UNTIL] = end + _ROAMS_FOR_S
    if level == at.MINUTES:
        upload = _upload(counts, device, level, minute % DEPTH)
        if state[at.LEARNT_S] == 0 and state[at.HELD_UNTIL] < end:
            state[at.PEAK_MINUTE] = max(state[at.PEAK_MINUTE], upload)
        # A camera's clips are its ordinary use, however many there are in a day.
        if min(upload, state[at.PEAK_MINUTE]) < _HEAVY_MINUTE_BYTES:
            counts[device, at.SLOTS, (end - 1) // BUCKET_S[at.SLOTS] % DEPTH, at.BACKGROUND] += upload


@lean
def _judge_habits(ledger: Ledger, hits: Array, device: int, end: int) -> None:
    state, contacts = ledger.devices[device], ledger.contacts[device]
    place, scale, slots, usual = habits.new_habit(ledger.contact_keys[device], contacts, end - 1, state[at.LEARNT_S])
    if place >= 0 and state[at.ROAMS_UNTIL] <= end:
        sample = ledger.samples[device, at.HABIT, 0]
        sample[at.OWN_HI], sample[at.OWN_LO] = state[at.ADDRESS_HI], state[at.ADDRESS_LO]
        sample[at.PEER_HI], sample[at.PEER_LO] = contacts[place, habits.HOST_HI], contacts[place, habits.HOST_LO]
        sample[at.SERVICE] = contacts[place, habits.SERVICE]
        hit = hits[_report(ledger, hits, device, end, at.MINUTES, habits.SLOT_S[scale], at.HABIT)]
        hit[RULE], hit[VALUE], hit[USUAL], hit[BASIS] = HABIT_RULE, slots - 1, usual, OWN
        hit[SPAN_S], hit[SLOT_S] = slots * habits.SLOT_S[scale], habits.SLOT_S[scale]


@lean
def _exceeds(ledger: Ledger, policy: Policy, hits: Array, device: int, index: int, end: int) -> bool:
    rule = policy.rules[index]
    level, buckets = int(rule[LEVEL]), int(rule[BUCKETS])
    newest = end // BUCKET_S[level] - 1
    value, latest, active = _measure(ledger.counts, device, newest, rule)
    limit, usual, basis = _limit(ledger, policy, device, index, end)
    if rule[ABSOLUTE] < limit:
        limit, basis = rule[ABSOLUTE], NO_BASELINE if basis != OWN or usual >= rule[ABSOLUTE] else OWN
    # Only what still goes on counts, so that an alert ends when its cause does.
    if value < limit or latest < (limit if rule[RANK] else limit / buckets / 2) or active < rule[SPREAD]:
        return False
    if rule[GUARD_SHARE]:
        share = _sum(ledger.counts, device, level, newest, buckets, int(rule[GUARD])) / value
        if share < rule[GUARD_SHARE] if rule[GUARD_SHARE] > 0 else share > -rule[GUARD_SHARE]:
            return False
    counter = at.SENT if rule[COUNTER] == at.BACKGROUND else int(rule[COUNTER])
    hit = hits[_report(ledger, hits, device, end, level, BUCKET_S[level], counter)]
    hit[RULE], hit[VALUE], hit[USUAL], hit[BASIS] = index, value, usual, basis
    hit[SPAN_S], hit[SLOT_S] = buckets * BUCKET_S[level], BUCKET_S[level]
    return True


@lean
def advance(ledger: Ledger, policy: Policy, hits: Array, now: int) -> None:
    """Close every bucket that ends by `now`. `hits` needs room for five more rows for each device."""
    devices, counts, history, clock, rules = ledger.devices, ledger.counts, ledger.history, ledger.clock, policy.rules
    for level in range(len(BUCKET_S)):
        newest = clock[at.NOW] // BUCKET_S[level]
        end = (newest + 1) * BUCKET_S[level]
        if end > now:
            break
        for place in range(clock[at.DIRTY_COUNTS + level]):
            device = ledger.dirty[place, level]
            devices[device, at.DIRTY] &= ~(1 << level)
            if devices[device, at.LEARNT_S] == 0 and end > clock[at.BURN_IN_END]:
                learnt_s = learnt_for(devices, clock, device, end)
                if learnt_s:
                    _learn(ledger, device, end)
                    devices[device, at.LEARNT_S] = learnt_s
            if level == at.SECONDS:
                at.pass_up(counts, device, newest)
            else:
                _note_use(ledger, device, level, end)
            has_hit = False
            for index in range(len(rules)):
                counter = int(rules[index, COUNTER])
                if rules[index, LEVEL] != level or (
                    rules[index, RANK] == 0 and counts[device, level, newest & (DEPTH - 1), counter] == 0
                ):
                    continue
                value = _measure(counts, device, newest, rules[index])[0]
                if not has_hit and value >= min(rules[index, ABSOLUTE], rules[index, FLOOR] * policy.strictness):
                    has_hit = _exceeds(ledger, policy, hits, device, index, end)
                if devices[device, at.HELD_UNTIL] < end:
                    history[device, index, at.PENDING] = max(history[device, index, at.PENDING], value)
                    span_s = rules[index, BUCKETS] * BUCKET_S[level]
                    if devices[device, at.LEARNT_S] == 0 and end - devices[device, at.FIRST_SEEN] >= span_s:
                        history[device, index, at.SEEN] += 1
                        change = value - history[device, index, at.TYPICAL]
                        history[device, index, at.TYPICAL] += change / history[device, index, at.SEEN]
            if level == at.MINUTES and (devices[device, at.LEARNT_S] or devices[device, at.HELD_UNTIL] < end):
                _judge_habits(ledger, hits, device, end)
            if level == at.SLOTS and devices[device, at.HELD_UNTIL] < end:
                _learn(ledger, device, end)
        if level == at.SLOTS and clock[at.DIRTY_COUNTS + level]:
            _pool(ledger, rules)
        clock[at.DIRTY_COUNTS + level] = 0
    clock[at.NOW] = max(clock[at.NOW], now)
