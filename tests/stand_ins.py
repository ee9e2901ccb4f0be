"""The steps of a run and their checks, without Dagster and Great Expectations."""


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
