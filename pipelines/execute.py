"""Run a plan as a Dagster job in this process."""

import logging
from typing import Any

from nosgate.checks.suite import validator
from nosgate.errors import NosgateError
from nosgate.results import with_report
from nosgate.stages.plan import Plan
from nosgate.store.files import Document

_FROM_HERE = "nosgate/in-process"
log = logging.getLogger("nosgate")


def materialise(plan: Plan, is_quiet: bool = False) -> Document:
    """Build what is missing, publish it, and sum it up. With nothing missing, Dagster is not even imported."""
    with plan.partition.locked():
        if plan.missing():
            validator()
            _execute(plan)
        elif not is_quiet:
            log.info("%s: already stored", plan.partition)
        plan.publish()
        return with_report(plan.partition)


def _execute(plan: Plan) -> None:
    import dagster as dg

    from nosgate.pipelines.definitions import defs
    from nosgate.pipelines.jobs import JOB_NAMES, QUIET_CONSOLE, STUDY_JOB
    from nosgate.pipelines.partitions import key_of
    from nosgate.pipelines.resources import given_plan, launchpad_values
    from nosgate.pipelines.storage import open_instance

    config = {"resources": {"nosgate": {"config": launchpad_values(plan.settings)}}, **QUIET_CONSOLE}
    job = defs.resolve_job_def(STUDY_JOB if plan.studies else JOB_NAMES[plan.partition.kind])
    wanted = [dg.AssetKey([plan.partition.kind, table]) for stage in plan.wanted for table in stage.makes]
    with open_instance(plan.partition.data, [plan.partition]) as instance:
        _close_abandoned_runs(instance, key_of(plan.partition))
        token = given_plan.set(plan)
        try:
            result = job.execute_in_process(
                config,
                instance,
                key_of(plan.partition),
                asset_selection=wanted if plan.studies else None,
                tags={_FROM_HERE: "true"},
            )
            if not result.success:  # Dagster may swallow Ctrl-C between two steps
                raise KeyboardInterrupt
        except dg.Failure as failure:
            raise failure.__cause__ if isinstance(failure.__cause__, NosgateError) else failure from None
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        finally:
            given_plan.reset(token)


def _close_abandoned_runs(instance: Any, partition_key: str) -> None:
    """The caller holds the partition's lock, so an earlier run of this kind that never ended must have been killed."""
    import dagster as dg

    unfinished = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTED]
    for run in instance.get_runs(
        dg.RunsFilter(statuses=unfinished, tags={"dagster/partition": partition_key, _FROM_HERE: "true"})
    ):
        instance.report_run_failed(run, "Its process was killed.")
