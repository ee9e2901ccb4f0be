"""What each limit and each sign of a suspect adds, by leaving it out."""

import copy
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.judging import judged
from benchmarks.measure import Row
from benchmarks.overlays import Trial, laid_over, trials
from benchmarks.recordings import Recording, recording_of
from benchmarks.samples import BENIGN, COMPUTER_SETS, INFECTED, ORDINARY, Sample
from nosgate.basics.arrays import Array
from nosgate.engine.connections.seconds import end_of_second_us
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.examples import alerts_of
from nosgate.engine.judging.rulebook import Rulebook
from nosgate.review.suspects import LEAST_WEIGHT, SIGNS, may_be_suspect, signs_of
from nosgate.rules import all_rules
from nosgate.settings.model import Alerts

_SEEDS = range(3)  # those that the rules are developed on
_WEIGHTS = np.array([sign.weight for sign in SIGNS])


def _passed_limits(recording: Recording, trial: Trial) -> list[str]:
    twin = copy.deepcopy(trial.driver)
    rows = laid_over(recording, trial.start_us, trial.end_us, trial.attack)
    judged(twin, rows.filter(device_id=trial.device_id), trial.end_us)
    [judge] = twin.judges.values()
    assert isinstance(judge, DeviceJudge)
    histories = {name.removeprefix("history of "): each for name, each in judge.by_name.items() if "history of" in name}
    return [name for name, history in histories.items() if history["highest_hit"][trial.device_id]]


def limits(folder: Path) -> Iterator[Row]:
    """An attack that passes only one limit would be lost without it."""
    passed = [
        _passed_limits(recording, trial)
        for data_set, samples in BENIGN.items()
        for recording in (recording_of(sample, folder) for sample in samples)
        for trial in trials(recording, _SEEDS, Alerts().budget_per_device_day, data_set in COMPUTER_SETS)
    ]
    found = Counter(name for names in passed for name in names)
    alone = Counter(names[0] for names in passed if len(names) == 1)
    rules = all_rules()
    for entry in Rulebook(rules).entries:
        others = [rule for rule in rules if rule is not entry.rule]
        beside = "also" if alerts_of(others, entry.limit.example) else "not"
        figures = f"finds {found[entry.name]} of {len(passed)}", f"other rules do {beside} find its example"
        yield Row(entry.name, *figures, f"{alone[entry.name]} lost without it", "", None)


class _Habits(NamedTuple):
    """Those of one recording that are steady enough to be suspects."""

    signs: Array  # by habit and sign
    is_implant: Array
    is_infected: bool

    def is_judged_right(self, weights: Array) -> bool:
        is_suspect = self.signs @ weights >= LEAST_WEIGHT
        return bool((is_suspect & self.is_implant).any() if self.is_infected else not is_suspect.any())


def _habits_of(sample: Sample, folder: Path) -> _Habits:
    recording = recording_of(sample, folder)
    habits = recording.review(recording.progress, end_of_second_us(recording.progress)).habits()
    names_it = pl.any_horizontal(pl.col("peer_ip", "peer_name").is_in(sample.implants)).fill_null(False)
    is_steady, is_implant = habits.select(may_be_suspect.fill_null(False).alias("steady"), names_it).to_numpy().T
    return _Habits(signs_of(habits).to_numpy()[is_steady], is_implant[is_steady], bool(sample.implants))


def _needed_weights(recordings: list[_Habits]) -> Array:
    """Each sign in turn is dropped, unless one of these recordings is then judged wrongly."""
    weights = _WEIGHTS
    for place in reversed(range(len(SIGNS))):
        fewer = np.where(np.arange(len(SIGNS)) == place, 0, weights)
        if all(each.is_judged_right(fewer) or not each.is_judged_right(weights) for each in recordings):
            weights = fewer
    return weights


def signs(folder: Path) -> Iterator[Row]:
    """Each recording is judged with only the signs that the others need, as if it had never been seen."""
    samples = [*(sample for sample in INFECTED if not sample.baseline), *ORDINARY]
    every = {sample.name: _habits_of(sample, folder) for sample in samples}
    for is_infected, what in ((True, "infections whose peer is a suspect"), (False, "ordinary ones without a suspect")):
        own = {name: each for name, each in every.items() if each.is_infected == is_infected}
        wrong = [
            name
            for name, each in own.items()
            if not each.is_judged_right(_needed_weights([other for other in every.values() if other is not each]))
        ]
        right = len(own) - len(wrong)
        yield Row(
            f"left out in turn: {what}",
            f"{right} of {len(own)}",
            "",
            ", ".join(wrong),
            "≥ 75%",
            right >= 0.75 * len(own),
        )
