"""Tell which of two hours a local time means, in the night when the clocks go back."""

import itertools
from collections.abc import Sequence


def smoothest(choices: Sequence[tuple[int, int]]) -> list[int]:
    """One time of each pair, such that the row of them jumps the least in all. In doubt, it is the earlier one.

    This holds for a log that runs forwards or backwards, and for one that is only roughly in order.
    """
    early_cost = late_cost = 0
    # For each step, two flags: whether the best path to its early time, and the best path to its late time, came from
    # the previous step's late time.
    came_from_late = []
    for (last_early, last_late), (early, late) in itertools.pairwise(choices):
        to_early = early_cost + abs(early - last_early), late_cost + abs(early - last_late)
        to_late = early_cost + abs(late - last_early), late_cost + abs(late - last_late)
        came_from_late.append((to_early[1] < to_early[0], to_late[1] < to_late[0]))
        early_cost, late_cost = min(to_early), min(to_late)
    is_late = [late_cost < early_cost]
    for step in reversed(came_from_late):
        is_late.append(step[is_late[-1]])
    return [pair[side] for pair, side in zip(choices, reversed(is_late), strict=True)]
