"""Change one part of `nos` at a time."""

from typing import Any

from nosgate.basics.arrays import column
from nosgate.paper.detectors.gating import Spans, alarm_runs
from nosgate.paper.detectors.nos import event
from nosgate.paper.study.trials import Trial, fresh_alarms, stored_alarms, stored_thresholds, varied, write_trials
from nosgate.stages.stage import Work

ABLATIONS: tuple[dict[str, Any], ...] = (
    {"nos.g": 0.05},
    {"nos.g": 0.5},
    {"nos.g": 0.5, "nos.tau": 4},
    {"nos.eta2": 0.5},
    {"nos.r": 0.3},
    {"nos.v_max": 3.0},
    {"normaliser.freeze": True},
    {"features.contract": "timing"},
    {"gate.k": 1, "gate.m": 1},
    {"gate.k": 6, "gate.m": 8},
    {"gate.k": 8, "gate.m": 32},
)
DEFAULTS, LITERAL_RULE = "the defaults", "S ≥ threshold, as printed"


def describe(changes: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {str(value).lower()}" for key, value in changes.items())


def build_ablations(work: Work) -> None:
    stored = stored_alarms(work, "nos")
    trials = [Trial(DEFAULTS, varied(work, "nos", {}), stored)]
    for changes in ABLATIONS:
        settings = varied(work, "nos", changes)
        keeps_scores = all(key.startswith("gate.") for key in changes)
        trials.append(Trial(describe(changes), settings, stored if keeps_scores else fresh_alarms(work, settings)))
    trials.append(
        Trial(LITERAL_RULE, trials[0].settings, {trace: _literal_alarms(work, trace) for trace in work.traces})
    )
    write_trials(work, "ablations", trials)


def _literal_alarms(work: Work, trace: str) -> Spans:
    # S never falls as v rises, so the quantile of S is the S of v's quantile.
    threshold, runs = event(work.settings.nos, stored_thresholds(work, "nos")), []
    for chunk in work.chunks("nos_state", ("window_id", "flow_id", "v"), trace=trace):
        window, flow, v = (column(chunk, name) for name in chunk.schema.names)
        is_alarm = (event(work.settings.nos, v) >= threshold[flow]) & (window >= work.timeline.burn_in_end)
        runs.append(alarm_runs(flow[is_alarm], window[is_alarm]))
    return Spans.union(runs)
