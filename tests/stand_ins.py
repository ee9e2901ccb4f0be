"""The steps of a run and their checks, without Dagster and Great Expectations.

As a script, it is the command `nosgate` with these stand-ins.
"""

import sys
from unittest import mock

from nosgate.cli.main import main


def _build(plan):
    for stage in plan.wanted:
        plan.materialise(stage)


def _import(work):
    if work.has_work:
        work.read()
        work.judge()
        work.review()


def _validate(_name, facts):
    return [fact._asdict() | {"passed": fact.low <= fact.observed <= fact.high} for fact in facts]


STAND_INS = {
    "nosgate.pipelines.execute._execute": _build,
    "nosgate.pipelines.execute.validator": lambda: None,
    "nosgate.commands.sites.run_import": _import,
    "nosgate.checks.suite.validate": _validate,
    "nosgate.sites.checks.validate": _validate,
}

if __name__ == "__main__":
    for name, stand_in in STAND_INS.items():
        mock.patch(name, stand_in).start()
    sys.exit(main(sys.argv[1:]))
