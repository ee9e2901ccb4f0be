"""The flow units of nos-plus."""

import naive.scores
import numpy as np
from test_scan import one_batch

from nosgate.paper.detectors.nos_plus import NosPlusDetector, budget_thresholds


def test_equals_the_plain_averages_of_each_flow():
    batch, _ = one_batch(0)
    scores = NosPlusDetector(0).score(batch)
    for own in (batch.flow_id == flow for flow in np.unique(batch.flow_id)):
        np.testing.assert_allclose(scores[own], list(naive.scores.signed_scores(batch.z[own])), rtol=1e-3, atol=1e-4)


def test_a_modelled_tail_meets_a_budget_too_rare_to_count():
    random, scale = np.random.default_rng(0), np.linspace(1, 9, 64)
    threshold = budget_thresholds(scale * (5 + random.gumbel(size=(144, 64))), np.full(64, 1.0))
    a_day = 1440 * np.mean(scale * (5 + random.gumbel(size=(50_000, 64))) > threshold)
    assert 0.4 < a_day < 2.5
