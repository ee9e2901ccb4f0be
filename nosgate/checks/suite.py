"""Validate a stage's facts with Great Expectations."""

import functools
import os
import time
from typing import Any

from nosgate.checks.facts import Fact, facts_of
from nosgate.stages.stage import Stage, Work
from nosgate.store.files import Document


@functools.cache
def _batch_definition() -> Any:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx
    from great_expectations.data_context.types.base import ProgressBarsConfig

    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("nosgate").add_dataframe_asset("facts")
    return asset.add_batch_definition_whole_dataframe("facts")


def validate(name: str, facts: list[Fact]) -> list[Document]:
    definition = _batch_definition()
    import great_expectations as gx
    import pandas as pd
    from great_expectations.expectations.core.expect_column_max_to_be_between import ExpectColumnMaxToBeBetween

    # An expectation passes over nulls, so a figure that could not be computed must be one that fails.
    frame = pd.DataFrame({f"{fact.table}: {fact.fact}": [float(fact.observed)] for fact in facts}).fillna(-1e300)
    expectations = [
        ExpectColumnMaxToBeBetween(column=label, min_value=fact.low, max_value=fact.high)
        for label, fact in zip(frame.columns, facts, strict=True)
    ]
    result = definition.get_batch({"dataframe": frame}).validate(gx.ExpectationSuite(name, expectations=expectations))
    passed = {outcome.expectation_config.kwargs["column"]: outcome.success for outcome in result.results}
    return [{**fact._asdict(), "passed": bool(passed[label])} for label, fact in zip(frame.columns, facts, strict=True)]


def check_stage(stage: Stage, work: Work) -> list[Document]:
    started = time.perf_counter()
    facts = facts_of(stage, work)
    work.timings["queries of the checks, s"] = round(time.perf_counter() - started, 3)
    return validate(stage.name, facts)
