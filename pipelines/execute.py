"""Run a plan as a Dagster job in this process."""

import logging

from nosgate.basics.errors import NosgateError
from nosgate.checks.suite import validator
from nosgate.report.results import with_report
from nosgate.stages.plan import Plan
from nosgate.store.files import Document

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

    from nosgate.pipelines.assemble import assemble
    from nosgate.pipelines.jobs import JOB_NAMES, STUDY_JOB
    from nosgate.pipelines.killed_runs import IN_PROCESS_TAG, end_killed_in_process
    from nosgate.pipelines.launchpad import run_config
    from nosgate.pipelines.partitions import key_of
    from nosgate.pipelines.resources import given_plan
    from nosgate.pipelines.storage import open_instance

    job = assemble().resolve_job_def(STUDY_JOB if plan.studies else JOB_NAMES[plan.partition.kind])
    wanted = [dg.AssetKey([plan.partition.kind, table]) for stage in plan.wanted for table in stage.makes]
    with open_instance(plan.partition.data, [plan.partition]) as instance:
        end_killed_in_process(instance, plan.partition)
        token = given_plan.set(plan)
        try:
            result = job.execute_in_process(
                run_config(plan),
                instance,
                key_of(plan.partition),
                asset_selection=wanted if plan.studies else None,
                tags={IN_PROCESS_TAG: "true"},
            )
            if not result.success:  # Dagster may swallow Ctrl-C between two steps
                raise KeyboardInterrupt
        except dg.Failure as failure:
            raise failure.__cause__ if isinstance(failure.__cause__, NosgateError) else failure from None
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        finally:
            given_plan.reset(token)
