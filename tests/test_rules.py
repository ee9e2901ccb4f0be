"""Every rule on its own examples."""

import pytest

from nosgate.engine.judging.examples import check_rule
from nosgate.rules import all_rules

RULES = all_rules()


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.name)
def test_each_limit_fires_on_its_example_and_none_on_similar_traffic(rule):
    assert rule.must_not_fire and rule.advice and all(limit.why for limit in rule.limits)
    assert len(check_rule(rule)) == len(rule.limits)
