"""Great Expectations as a process of its own: a suite of facts in on each line, and their verdicts out."""

import gc
import json
import os
import signal
import sys


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when its parent closes the pipe
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    gc.disable()
    import great_expectations as gx
    import pandas as pd
    from great_expectations.data_context.types.base import ProgressBarsConfig
    from great_expectations.expectations.core.expect_column_max_to_be_between import ExpectColumnMaxToBeBetween

    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("nosgate").add_dataframe_asset("facts")
    definition = asset.add_batch_definition_whole_dataframe("facts")
    gc.freeze()
    gc.enable()
    for line in sys.stdin:
        name, facts = json.loads(line)
        # An expectation passes over nulls, so a figure that could not be computed must be one that fails.
        frame = pd.DataFrame({label: [float(observed)] for label, observed, _, _ in facts}).fillna(-1e300)
        expectations = [
            ExpectColumnMaxToBeBetween(column=label, min_value=low, max_value=high) for label, _, low, high in facts
        ]
        result = definition.get_batch({"dataframe": frame}).validate(
            gx.ExpectationSuite(name, expectations=expectations)
        )
        passed = {
            each.expectation_config.kwargs["column"]: bool(each.success)
            for each in result.results
            if each.expectation_config
        }
        print(json.dumps([passed[label] for label, *_ in facts]), file=answers, flush=True)


if __name__ == "__main__":
    main()
