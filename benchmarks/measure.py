"""Timing, peak memory, and the table that every benchmark adds its rows to."""

import contextlib
import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

import psutil

_SAMPLE_EVERY_S = 0.2  # each look costs a few milliseconds of the cores that are being timed


class Timing(NamedTuple):
    seconds: float  # the median
    spread: float  # the range over the median
    peak_mb: float | None = None  # of the largest process
    cpu_s: float | None = None
    together_mb: float | None = None  # of all processes at one moment

    def __str__(self) -> str:
        text = f"{self.seconds:.3g} s" + (f" ±{self.spread / 2:.0%}" if self.spread else "")
        if self.peak_mb:
            text += f", {self.peak_mb:,.0f} MB"
        if self.peak_mb and self.together_mb and self.together_mb > 1.05 * self.peak_mb:
            text += f" ({self.together_mb:,.0f} in all)"
        return text


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    result: str
    goal: str
    is_met: bool | None


def summed(runs: Sequence[Timing]) -> Timing:
    """The median time of single runs, and their highest memory."""
    seconds = [run.seconds for run in runs]
    median = statistics.median(seconds)
    return Timing(
        median,
        (max(seconds) - min(seconds)) / median,
        peak_mb=max(run.peak_mb or 0 for run in runs),
        cpu_s=statistics.median(run.cpu_s or 0 for run in runs),
        together_mb=max(run.together_mb or 0 for run in runs),
    )


def timed(work: Callable[[], object], repeats: int = 5) -> Timing:
    """After one more run that is not counted, unless there is only one."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return summed([Timing(each, 0) for each in seconds[-repeats:]])


def nosgate(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "nosgate", *map(str, arguments)]


def on_one_core(words: Sequence[str]) -> list[str]:
    return ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *words]


def command(words: Callable[[int], Sequence[str]], repeats: int = 1, stdin: IO[bytes] | None = None) -> Timing:
    """A whole process, start-up included. `words` is given the number of the run."""
    return summed([run_once(words(run), stdin) for run in range(repeats)])


def run_once(words: Sequence[str], stdin: IO[bytes] | None = None) -> Timing:
    started, has_ended, samples_mb = time.perf_counter(), threading.Event(), [0.0]
    # GNU time reports its own child's peak. Ours would count this process's memory at the fork.
    timed_words = ["time", "-f", "%M %U %S", *words]
    with subprocess.Popen(
        timed_words, stdin=stdin, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as own:

        def sample() -> None:
            while not has_ended.wait(_SAMPLE_EVERY_S):
                samples_mb.append(_descendants_mb(own.pid))

        threading.Thread(target=sample, daemon=True).start()
        errors = own.communicate()[1]
        has_ended.set()
    seconds = time.perf_counter() - started
    if own.returncode:
        raise RuntimeError(errors)
    peak_kb, user_s, system_s = map(float, errors.split()[-3:])
    return Timing(seconds, 0, peak_kb * 1.024e-3, user_s + system_s, max(samples_mb))


def _descendants_mb(pid: int) -> float:
    """Their resident memory. A library that two of them share counts twice."""
    with contextlib.suppress(psutil.NoSuchProcess):
        return sum(child.memory_info().rss for child in psutil.Process(pid).children(recursive=True)) / 1e6
    return 0


def faster(work: str, ours: Timing, peer_name: str, peer: Timing, least: float) -> Row:
    ratio = peer.seconds / ours.seconds
    return Row(work, str(ours), f"{peer_name}: {peer}", f"{ratio:,.1f}× faster", f"≥ {least:g}×", ratio >= least)


def within(work: str, ours: Timing, limit_name: str, limit: Timing, most: float) -> Row:
    ratio = ours.seconds / limit.seconds
    return Row(work, str(ours), f"{limit_name}: {limit}", f"{ratio:,.2f}× the time", f"≤ {most:g}×", ratio <= most)


def under(work: str, ours: Timing, most_s: float = float("inf"), most_mb: float = float("inf")) -> Row:
    goal = ", ".join(f"≤ {most:,g} {unit}" for most, unit in ((most_s, "s"), (most_mb, "MB")) if most < float("inf"))
    return Row(work, str(ours), "", "", goal, ours.seconds <= most_s and (ours.peak_mb or 0) <= most_mb)
