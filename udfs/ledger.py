"""What the scan in `limits.py` keeps: the limits, each device's counts and history, and the form of a hit."""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.jit import Array

STEP_S = (1, 10, 60, 1200)  # by level
STEPS_KEPT = 16
FIGURES_KEPT = 32  # of each limit, so that an alert can show how its count rose
SUM, LOWEST, SECOND_LOWEST, LOWEST_HOUR = range(4)  # how a limit's steps become one figure
PROFILES, COMPUTER = 5, 4  # how many `model/profiles.py` has, and the place of one
NO_BASELINE, NETWORK, OWN = range(3)  # whose history a figure was held against


def _record_type(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


LIMIT = _record_type(
    signal=np.int64,
    level=np.int64,
    steps=np.int64,
    measure=np.int64,
    any_device=np.float64,  # too much for any home device, so it needs no baseline
    least=np.float64,  # the least that a learnt limit can be
    most_uneven=np.float64,
    busy_steps=np.int64,  # how many steps must hold something
    guard_signal=np.int64,
    guard_least=np.float64,  # a hit needs the sum of `guard_signal`, divided by the figure, to lie in this range
    guard_most=np.float64,
    lasts_s=np.int64,  # how long a hit stands before it must be renewed
    factors=(np.float64, (PROFILES,)),  # of `least`, by profile; infinite where the learnt limit does not hold
    learns_from_s=np.int64,  # a limit that was added to a saved state learns later than the devices did
    learns_until_s=np.int64,
    network_record=np.float64,
)
DEVICE = _record_type(
    learns_from_s=np.int64,
    learns_until_s=np.int64,
    last_s=np.int64,
    held_until_s=np.int64,  # the end of its incident; nothing is learnt before then
    ripened_s=np.int64,
    open_levels=np.int64,  # a bit for each level whose current step it was active in
    is_seen=np.bool_,
    is_relearning=np.bool_,
    is_in_incident=np.bool_,
    profile=np.int8,  # its place in `model/profiles.py`
    judged_as=np.int8,  # the same, but a computer's while it browses
    given_profile=np.int8,  # one more than the place of what its owner said, or 0
)
HISTORY = _record_type(
    record=np.float64,
    anchor=np.float64,  # the record at the end of learning, more or less
    pending=np.float64,  # the highest figure lately
    ripe=np.float64,  # the previous `pending`, next to count towards `record`
    typical=np.float64,
    figures_seen=np.float64,
    highest_peak=np.float64,
    second_peak=np.float64,
    third_peak=np.float64,
    has_learnt=np.bool_,
    highest_hit=np.float64,
    spared=np.float64,  # what is let pass while the device is relearnt
)
CLOCK = _record_type(now_s=np.int64, start_s=np.int64, burn_in_end_s=np.int64, tail_exponent=np.float64)
# A step's figure lies at its number modulo FIGURES_KEPT, and `turn` is the quotient.
FIGURE = _record_type(turn=np.int32, figure=np.float32)
HIT = _record_type(
    time_s=np.int64,
    device_id=np.int64,
    limit=np.int64,
    figure=np.float64,
    figures=(np.float32, (FIGURES_KEPT,)),  # by steps back; 0 where none was judged
    bound=np.float64,
    record=np.float64,
    basis=np.int64,
    began_us=np.int64,  # the first row of the first step that had its share of the figure
    since_began=np.int64,  # the signal's sum from that step on
    total=np.int64,  # its sum since the device was first seen
)


class Ledger(NamedTuple):
    clock: Array  # one CLOCK
    limits: Array  # LIMIT, in the order in which they name an alert
    devices: Array  # DEVICE
    history: Array  # HISTORY, by device and limit
    figures: Array  # FIGURE, by device, limit and place
    counts: Array  # by device, level, step and signal
    firsts_us: Array  # likewise: when the first row added to that count
    totals: Array  # by device and signal
    budget: float  # false alerts for each device and day
    strictness: float  # 1 at the default budget
