"""The schedules that an attacker may choose from when it adapts to a detector."""

import math
from typing import NamedTuple

import numpy as np

from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.paper.worlds.attacker import Attacker, Attempt

# Fine enough to draw the shortest pulse.
_STEP_US = WINDOW_US // 10


class Shape(NamedTuple):
    """How an attacker spreads its bytes. Each part aims at one part of the defence.

    A new part needs a range in `nosgate.paper.study.evasion`, and a column in the table `evasion_search`.
    """

    load_factor: float  # its bytes, as a multiple of the flow's own
    enlargement: float  # 0 keeps the flow's packet sizes and 1 sends only its largest, which means fewer packets
    regularity: float  # 0 sends at random times and 1 evenly, which leaves no window to stand out by chance
    ramp: float  # 0 adds the whole load at once and 1 raises it from nothing, so that the normaliser follows
    duty: float  # the share of each period that carries the extra load; short pulses stay under K-of-M
    period_s: float

    def proposal(self, attacker: Attacker, draw: int) -> Attempt:
        """Packets of this shape, moved into the attacker's ε. Each `draw` gives others."""
        budget, random = attacker.budget, attacker.random.spawn(draw + 1)[draw]
        own = np.minimum(attacker.burn_in.size, attacker.largest_bytes)
        sizes = np.rint(own + self.enlargement * (attacker.largest_bytes - own)).astype(np.int64)
        count = max(1, math.ceil(budget.r_min_bytes / sizes.mean()))

        edges_us = np.arange(0, budget.end_us - budget.start_us + 1, _STEP_US)
        middle_us = edges_us[:-1] + _STEP_US / 2
        rising = 1 + self.ramp * (2 * middle_us / edges_us[-1] - 1)
        is_on = edges_us[:-1] / SECOND_US % self.period_s < self.duty * self.period_s
        extra = rising * is_on
        sent = np.append(0, np.cumsum(1 + (self.load_factor - 1) * extra / extra.mean()))

        at_random, evenly = np.sort(random.random(count)), (np.arange(count) + 0.5) / count
        progress = at_random + self.regularity * (evenly - at_random)
        offset_us = np.interp(progress * sent[-1], sent, edges_us).astype(np.int64)
        return attacker.projected(np.minimum(offset_us, edges_us[-1] - 1), random.choice(sizes, count))
