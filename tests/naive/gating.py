"""Intervals, and the gates that alarms give."""

from naive import WINDOW_US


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


def covered(intervals):
    """Every (key, time) inside the half-open (key, start, end)."""
    return {(key, time) for key, start, end in intervals for time in range(start, end)}


def merged(intervals):
    points = covered(intervals)
    starts = sorted((key, time) for key, time in points if (key, time - 1) not in points)
    ends = sorted((key, time + 1) for key, time in points if (key, time + 1) not in points)
    return [[key, start, end] for (key, start), (_, end) in zip(starts, ends, strict=True)]
