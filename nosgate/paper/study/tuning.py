"""Give each detector three settings, and choose among them on the validation segment without any label.

The rule: push each flow's z-scores a little way in a random direction of its own, and keep the setting under which
most pushed windows pass the 99th percentile of that flow's unpushed scores. It knows nothing of the attacker.
"""

import copy

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.paper.detectors.base import Batch
from nosgate.paper.detectors.calling import scored
from nosgate.paper.stages.scoring import Scoring
from nosgate.paper.study.trials import Trial, fresh_alarms, stored_alarms, varied, write_trials
from nosgate.settings.load import values_of
from nosgate.settings.model import Settings
from nosgate.stages.stage import Work

# Each setting is tried as it is, and at two multiples.
GRIDS = {
    "nos": ("nos.b", (0.25, 0.0625)),
    "kitnet": ("kitnet.learning_rate", (0.1, 10)),
    "autoencoder": ("autoencoder.learning_rate", (0.1, 10)),
    "tinygru": ("tinygru.learning_rate", (0.1, 10)),
}
_PUSH = 1.5  # the length of the push, in standard deviations
_WARM_UP_WINDOWS = 40


def build_tuning(work: Work) -> None:
    scoring, timeline = Scoring(work, work.settings), work.timeline
    scanner = scoring.scanner()
    for _ in scoring.batches("benign", timeline.burn_in_end, scanner):
        pass
    validation = [copy.deepcopy(batch) for batch in scoring.batches("benign", timeline.test_start, scanner)]
    push = np.random.default_rng(work.partition.seed).normal(size=(len(work.links.flow_clique), len(scoring.names)))
    push *= _PUSH / np.linalg.norm(push, axis=1, keepdims=True)
    pushed = copy.deepcopy(validation)
    for batch in pushed:
        batch._unit_z[:, : push.shape[1]] += push[batch.flow_id]

    candidates, trials = [], []
    for name in (name for name in work.settings.detectors if name in GRIDS):
        key, multiples = GRIDS[name]
        values = [values_of(work.settings)[key] * multiple for multiple in (1, *multiples)]
        tried = [varied(work, name, {key: value}) for value in values]
        sensitivity = [_sensitivity(work, settings, validation, pushed) for settings in tried]
        best = int(np.argmax(sensitivity))
        candidates += [
            {"detector": name, "setting": key, "value": value, "sensitivity": share, "is_chosen": at == best}
            for at, (value, share) in enumerate(zip(values, sensitivity, strict=True))
        ]
        default = stored_alarms(work, name)
        trials += [
            Trial("default", tried[0], default),
            Trial("tuned", tried[best], fresh_alarms(work, tried[best]) if best else default),
        ]
    work.write("tuning", candidates)
    write_trials(work, "tuned", trials)


def _sensitivity(work: Work, settings: Settings, plain: list[Batch], pushed: list[Batch]) -> float:
    [name], flows = settings.detectors, len(work.links.flow_clique)

    def scores(batches: list[Batch]) -> Array:
        detector = Scoring(work, settings).fitted(name)
        by_window = np.concatenate([scored(name, detector, batch).score for batch in batches]).reshape(-1, flows)
        return by_window[min(_WARM_UP_WINDOWS, len(by_window) // 2) :]

    return float(np.mean(scores(pushed) > np.quantile(scores(plain), 0.99, axis=0)))
