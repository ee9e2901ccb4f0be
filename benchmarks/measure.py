"""Timing, peak memory, and the table that every benchmark adds its rows to."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple


class Timing(NamedTuple):
    seconds: float  # the median
    spread: float  # the range over the median
    peak_mb: float | None = None
    cpu_s: float | None = None

    def __str__(self) -> str:
        memory = f", {self.peak_mb:,.0f} MB" if self.peak_mb else ""
        return (
            f"{self.seconds:.3g} s ±{self.spread / 2:.0%}{memory}" if self.spread else f"{self.seconds:.3g} s{memory}"
        )


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    result: str
    goal: str
    is_met: bool | None


def _summed(seconds: Sequence[float], peak_mb: float | None = None, cpu_s: float | None = None) -> Timing:
    median = statistics.median(seconds)
    return Timing(median, (max(seconds) - min(seconds)) / median, peak_mb, cpu_s)


def timed(work: Callable[[], object], repeats: int = 5) -> Timing:
    """After one more run that is not counted, unless there is only one."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return _summed(seconds[-repeats:])


def nosgate(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "nosgate", *map(str, arguments)]


def on_one_core(words: Sequence[str]) -> list[str]:
    return ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *words]


def command(words: Callable[[int], Sequence[str]], repeats: int = 1, stdin: IO[bytes] | None = None) -> Timing:
    """A whole process, start-up included. `words` is given the number of the run. The memory is its largest process's."""
    seconds, peak_mb, cpu_s = [], 0.0, 0.0
    for run in range(repeats):
        started = time.perf_counter()
        # GNU time reports its own child's peak. Ours would count this process's memory at the fork.
        done = subprocess.run(
            ["time", "-f", "%M %U %S", *words(run)],
            stdin=stdin,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        seconds.append(time.perf_counter() - started)
        if done.returncode:
            raise RuntimeError(done.stderr)
        peak_kb, user_s, system_s = map(float, done.stderr.split()[-3:])
        peak_mb, cpu_s = max(peak_mb, peak_kb * 1.024e-3), user_s + system_s
    return _summed(seconds, peak_mb, cpu_s)


def faster(work: str, ours: Timing, peer_name: str, peer: Timing, least: float) -> Row:
    ratio = peer.seconds / ours.seconds
    return Row(work, str(ours), f"{peer_name}: {peer}", f"{ratio:,.1f}× faster", f"≥ {least:g}×", ratio >= least)


def within(work: str, ours: Timing, limit_name: str, limit: Timing, most: float) -> Row:
    ratio = ours.seconds / limit.seconds
    return Row(work, str(ours), f"{limit_name}: {limit}", f"{ratio:,.2f}× the time", f"≤ {most:g}×", ratio <= most)


def under(work: str, ours: Timing, most_s: float = float("inf"), most_mb: float = float("inf")) -> Row:
    goal = ", ".join(f"≤ {most:,g} {unit}" for most, unit in ((most_s, "s"), (most_mb, "MB")) if most < float("inf"))
    return Row(work, str(ours), "", "", goal, ours.seconds <= most_s and (ours.peak_mb or 0) <= most_mb)
