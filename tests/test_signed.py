"""The flow units of nos-plus."""

import numpy as np
from crafted import input_table
from test_scan import BURN_IN_END, END, FIRST, LINKS, NAMES, traffic

from nosgate.detectors.nos_plus import NosPlusDetector, budget_thresholds
from nosgate.detectors.scan import Scanner, pack_rows
from nosgate.features.windows import Featuriser
from nosgate.settings.model import Normaliser
from nosgate.tracking.tracker import Tracker


def plain_scores(z):
    mean, variance, averages, rates = 0, 1, np.zeros((3, z.shape[1])), np.array([[1 / 32], [1 / 128], [1 / 512]])
    for age, row in enumerate(z):
        d = np.clip(row - mean, -4, 4)
        averages += rates * (d - averages)
        yield np.sqrt((averages**2 / (variance + 0.1) * (2 / rates - 1)).sum(axis=1).max())
        mean, variance = mean + d / (age + 16), variance + (d * d - variance) / (age + 16)


def test_equals_the_plain_averages_of_each_flow():
    features = Featuriser(LINKS).features(Tracker(()).track(input_table(traffic(0)))[0], FIRST, END)
    [batch] = Scanner(Normaliser(), NAMES, LINKS, FIRST, BURN_IN_END).batches(pack_rows(features, NAMES), END)
    scores = NosPlusDetector(0).score(batch)
    for own in (batch.flow_id == flow for flow in np.unique(batch.flow_id)):
        np.testing.assert_allclose(scores[own], list(plain_scores(batch.z[own])), rtol=1e-3, atol=1e-4)


def test_a_modelled_tail_meets_a_budget_too_rare_to_count():
    random, scale = np.random.default_rng(0), np.linspace(1, 9, 64)
    threshold = budget_thresholds(scale * (5 + random.gumbel(size=(144, 64))), np.full(64, 1.0))
    a_day = 1440 * np.mean(scale * (5 + random.gumbel(size=(50_000, 64))) > threshold)
    assert 0.4 < a_day < 2.5
