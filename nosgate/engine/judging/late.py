"""Judge connections that were reported after their time had been judged, as if they had come in time.

The judge itself never goes back. A copy of it does, with all that was learnt, and sees these connections alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from nosgate.engine.connections.seconds import end_of_second_us
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.interface import Finding, Traffic


class LateVerdict(NamedTuple):
    findings: list[Finding]
    forgotten: int  # entries that a full memory had to drop meanwhile


def learn_late(judge: DeviceJudge, progress: pl.DataFrame) -> None:
    """What happened while a device still learnt is added to its habits. A connection may be held open for days."""
    progress = progress.filter(~_is_from_before(judge))
    judge.meet_devices_of(progress)
    learns_until_us = judge.judged_from_us(progress["device_id"].to_numpy())
    if len(lessons := progress.filter(progress["start_us"].to_numpy() < learns_until_us)):
        pupil = judge.rewound(lessons["start_us"][0], keeps_peaks=False)
        _run(pupil, lessons)
        judge.add_habits_of(pupil)


def judge_late(judge: DeviceJudge, progress: pl.DataFrame) -> Iterator[LateVerdict]:
    is_from_before = _is_from_before(judge)
    for rows, is_as_wise in ((progress.filter(is_from_before), True), (progress.filter(~is_from_before), False)):
        if len(rows):
            copy = judge.rewound(rows["start_us"][0], is_as_wise=is_as_wise)
            before = copy.evicted_by_table()
            findings = _run(copy, rows)
            yield LateVerdict(findings, int(np.subtract(copy.evicted_by_table(), before).max(initial=0)))


def _is_from_before(judge: DeviceJudge) -> pl.Expr:
    """A connection that ended before all learning was most likely dated by a wrong clock, and happens now."""
    return pl.col("last_us").max().over("connection_id") < judge.began_us


def _run(judge: DeviceJudge, progress: pl.DataFrame) -> list[Finding]:
    return judge.step(Traffic(end_of_second_us(progress), progress)) + judge.close_steps()
