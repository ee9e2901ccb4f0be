"""Tell each row what earlier rows with the same key held. `nosgate.rules.language.recalls` says what each kind means.

A kernel over a table begins at the row `first`, and returns the row at which it stopped, because the table was full.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.expiring import ExpiringTable, claim, entry_type, is_full, is_live, place_of
from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, lean

ENTRY = entry_type(("value", np.int64))
NO_KEY = 0  # such a row is passed over, and gets 0
FOR_GOOD_S = 2**50


class Rows(NamedTuple):
    second: Array
    device_id: Array
    key: Array
    value: Array  # what the row adds; 0 if it only asks


@lean
def fold_numbers(keys: Array, numbers: Array) -> None:
    """Make each key depend on one more column. Saved states hold these keys, so the hash must never change."""
    for row in range(len(keys)):
        if keys[row] != NO_KEY:
            keys[row] = np.int64(mix(keys[row], numbers[row])) | 1


@lean
def fold_texts(keys: Array, edges: Array, text: Array) -> None:
    for row in range(len(keys)):
        if keys[row] != NO_KEY:
            digest = np.uint64(keys[row])
            for byte in text[edges[row] : edges[row + 1]]:
                digest = mix(digest, byte)
            keys[row] = np.int64(digest) | 1


def run(kernel: Callable[..., int], table: ExpiringTable, rows: Rows, *options: int | Array) -> None:
    """The table grows only as keys come. So it stays small, and what it drops when full does not depend on chunks."""
    row = 0
    while row < len(rows.key):
        table.make_room(1, int(rows.second[row]))
        row = kernel(table.entries, table.used, rows, row, *options)


@lean
def add_up(entries: Array, used: Array, rows: Rows, first: int, span_s: int, earlier_sums: Array) -> int:
    for row in range(first, len(rows.key)):
        if is_full(entries, used):
            return row
        key, now_s = rows.key[row], rows.second[row]
        if key != NO_KEY:
            entry = entries[place_of(entries, key)]
            earlier_sums[row] = entry.value if is_live(entry, now_s) else 0
            if rows.value[row]:
                claim(entry, used, key, rows.device_id[row], now_s + span_s)
                entry.value = earlier_sums[row] + rows.value[row]
    return len(rows.key)


@lean
def keep_first(entries: Array, used: Array, rows: Rows, first: int, span_s: int, firsts: Array) -> int:
    for row in range(first, len(rows.key)):
        if is_full(entries, used):
            return row
        key, now_s = rows.key[row], rows.second[row]
        if key != NO_KEY:
            entry = entries[place_of(entries, key)]
            firsts[row] = entry.value if is_live(entry, now_s) else rows.value[row]
            if rows.value[row]:
                claim(entry, used, key, rows.device_id[row], now_s + span_s)
                entry.value = firsts[row]
    return len(rows.key)


@lean
def count_busy_steps(
    entries: Array, used: Array, rows: Rows, first: int, step_s: int, steps: int, counts: Array
) -> int:
    """An entry's value has a bit for each step, with the latest lowest."""
    span_s = step_s * steps
    for row in range(first, len(rows.key)):
        if is_full(entries, used):
            return row
        key, now_s = rows.key[row], rows.second[row]
        if key == NO_KEY:
            continue
        entry, bits = entries[place_of(entries, key)], 0
        if is_live(entry, now_s):
            steps_passed = now_s // step_s - (entry.expires_s - span_s) // step_s
            bits = (entry.value << steps_passed) & ((1 << steps) - 1)
        if rows.value[row]:
            bits |= 1
            claim(entry, used, key, rows.device_id[row], now_s + span_s)
            entry.value = bits
        while bits:
            bits &= bits - 1
            counts[row] += 1
    return len(rows.key)


@lean
def count_distinct(entries: Array, used: Array, rows: Rows, first: int, span_s: int, most: int, counts: Array) -> int:
    """Count the distinct values that each key had within `span_s`, up to `most`. Each value takes one table entry."""
    for row in range(first, len(rows.key)):
        if is_full(entries, used):
            return row
        member, now_s = rows.value[row], rows.second[row]
        if rows.key[row] == NO_KEY or member == 0:
            continue
        own_key, oldest_s, is_seated = 0, FOR_GOOD_S, False
        for seat in range(most):
            key: Any = np.int64(mix(rows.key[row], seat)) | 1
            entry = entries[place_of(entries, key)]
            is_taken = is_live(entry, now_s)
            if is_taken and entry.value == member:
                own_key, is_seated = key, True
                continue
            counts[row] += is_taken
            expires_s = entry.expires_s if is_taken else now_s
            if not is_seated and expires_s < oldest_s:
                own_key, oldest_s = key, expires_s
        entry = entries[place_of(entries, own_key)]
        claim(entry, used, own_key, rows.device_id[row], now_s + span_s)
        entry.value, counts[row] = member, min(counts[row] + 1, most)
    return len(rows.key)


@lean
def keep_highest(entries: Array, used: Array, rows: Rows, first: int) -> int:
    for row in range(first, len(rows.key)):
        if is_full(entries, used):
            return row
        if rows.key[row] != NO_KEY and rows.value[row] > 0:
            entry = entries[place_of(entries, rows.key[row])]
            entry.value = max(entry.value, rows.value[row])
            claim(entry, used, rows.key[row], rows.device_id[row], FOR_GOOD_S)
    return len(rows.key)


@lean
def mark_latest(owners: Array, signals: Array, room: Array, is_kept: Array) -> None:
    """Mark the last rows that add to each signal, as many as `room` says for the row's owner and that signal."""
    for signal in range(len(signals)):
        for row in range(len(owners) - 1, -1, -1):
            if signals[signal, row] and room[owners[row], signal]:
                room[owners[row], signal] -= 1
                is_kept[row] = True
