"""What is held against a device. Of the rules that fire together, the first names the alert."""

import math
from typing import NamedTuple

import numpy as np

from nosgate.udfs import ledger as at
from nosgate.udfs.judge import Policy

DEFAULT_BUDGET = 0.03
NEVER = math.inf


class Rule(NamedTuple):
    kind: str
    # The rest is in the order of the kernel's columns.
    counter: int
    level: int
    buckets: int
    rank: int = 0  # 0 sums the buckets; 1 takes the lowest and 2 the second lowest, which a burst cannot raise
    absolute: float = NEVER  # abnormal for any home device, so it needs no baseline
    floor: float = NEVER  # the least that a learnt limit can be
    guard: int = 0
    guard_share: float = 0  # the guard's count must be at least this share of the rule's; if negative, at most
    spread: int = 0  # how many buckets must hold something
    is_universal: bool = False  # whether it also suits computers, and devices that are still learning


def _scan(level: int, buckets: int, absolute: float, floor: float, spread: int = 0) -> Rule:
    # A browser's calls are pending for a moment too, but most of them are answered. Over hours a scan may hide
    # among more.
    most_reached = -0.5 if level <= at.MINUTES else 0
    return Rule("scan", at.FAILED, level, buckets, 0, absolute, floor, at.REACHED, most_reached, spread, True)


RULES = (
    _scan(at.SECONDS, 10, absolute=50, floor=20),
    Rule("flood", at.MUTE, at.SECONDS, 10, absolute=1000, floor=200, is_universal=True),
    Rule("flood", at.MUTE_STREAM, at.SECONDS, 10, absolute=10_000, floor=1000),
    Rule("flood", at.CONNECTIONS, at.SECONDS, 10, absolute=600, floor=60),
    Rule("dns", at.LONG_QUERIES, at.SECONDS, 10, absolute=30, is_universal=True),
    Rule("dns", at.NAMES, at.SECONDS, 10, absolute=80, guard=at.SAME_DOMAIN, guard_share=0.8),
    Rule("dns", at.QUERIES, at.SECONDS, 10, absolute=2000),
    Rule("upload", at.STRANGE_BYTES, at.SECONDS, 10, floor=5e6),
    Rule("upload", at.SENT, at.SECONDS, 10, floor=15e6),
    _scan(at.TENS, 6, absolute=60, floor=20),
    Rule("guessing", at.LOGINS, at.TENS, 6, absolute=40, floor=12, guard=at.FAILED, guard_share=-0.5),
    Rule("dns", at.LONG_QUERIES, at.TENS, 6, absolute=40, floor=12, is_universal=True),
    Rule("dns", at.NAMES, at.TENS, 6, absolute=100, floor=25, guard=at.SAME_DOMAIN, guard_share=0.8),
    Rule("dns", at.QUERIES, at.TENS, 6, floor=150),
    Rule("connections", at.CONNECTIONS, at.TENS, 6, floor=60),
    _scan(at.MINUTES, 10, absolute=200, floor=20),
    Rule("guessing", at.LOGINS, at.MINUTES, 10, absolute=120, floor=25, guard=at.FAILED, guard_share=-0.5),
    Rule("dns", at.LONG_QUERIES, at.MINUTES, 10, absolute=120, floor=20, is_universal=True),
    Rule("dns", at.NAMES, at.MINUTES, 10, floor=40, spread=5),
    Rule("dns", at.QUERIES, at.MINUTES, 10, floor=500, spread=5),
    Rule("connections", at.CONNECTIONS, at.MINUTES, 10, floor=150, spread=5),
    Rule("upload", at.SENT, at.MINUTES, 12, rank=1, floor=20_000),
    _scan(at.SLOTS, 3, absolute=NEVER, floor=25, spread=3),
    _scan(at.SLOTS, 12, absolute=NEVER, floor=12, spread=7),
    Rule("guessing", at.LOGINS, at.SLOTS, 12, floor=20, guard=at.FAILED, guard_share=-0.5, spread=7),
    Rule("dns", at.LONG_QUERIES, at.SLOTS, 12, floor=12, spread=7),
    Rule("dns", at.NAMES, at.SLOTS, 12, floor=40, spread=9),
    Rule("upload", at.BACKGROUND, at.SLOTS, 4, rank=1, floor=30_000),
    Rule("upload", at.BACKGROUND, at.SLOTS, 12, rank=2, floor=400),
)


def policy_for(budget_per_device_day: float) -> Policy:
    strictness = (DEFAULT_BUDGET / budget_per_device_day) ** 0.12
    return Policy(np.array([rule[1:] for rule in RULES], float), budget_per_device_day, strictness)
