"""Run a plan or an import as a Dagster job in this process."""

import contextlib
import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from nosgate.basics.errors import NosgateError
from nosgate.checks.suite import validator
from nosgate.paper.report.results import summary_of
from nosgate.settings.load import nest
from nosgate.stages.plan import Plan
from nosgate.store.files import Document

if TYPE_CHECKING:
    import dagster as dg

    from nosgate.sites.imports import Import

log = logging.getLogger("nosgate.stages")


def materialise(plan: Plan, is_quiet: bool = False) -> Document:
    """Build a world's run, and sum it up."""
    with plan.partition.locked():
        build(plan, is_quiet)
        return summary_of(plan.partition)


def build(plan: Plan, is_quiet: bool = False) -> None:
    """Build what is missing, and publish it. With nothing missing, Dagster is not even imported."""
    with plan.partition.locked():
        if plan.missing():
            validator()
            _execute(plan)
        elif not is_quiet:
            log.info("%s: already stored", plan.partition)
        plan.publish()


def run_import(work: "Import") -> None:
    """An import that has been entered. With no new file, Dagster is not even imported."""
    if not work.has_work:
        return
    validator()
    from nosgate.assets.sites import RESOURCE
    from nosgate.pipelines.jobs import SITE_JOB
    from nosgate.pipelines.killed_runs import end_killed
    from nosgate.pipelines.partitions import IMPORTS
    from nosgate.pipelines.site_imports import given_import
    from nosgate.pipelines.storage import open_instance

    key, config = work.ticket.partition_key, {"resources": {RESOURCE: {"config": nest(work.chosen.given)}}}
    with open_instance(work.site.data) as instance, _given(given_import, work):
        end_killed(instance, work.site.data)
        instance.add_dynamic_partitions(str(IMPORTS.name), [key])
        _run_job(SITE_JOB.name, config, instance, key)


def _execute(plan: Plan) -> None:
    from nosgate.pipelines.jobs import JOB_NAMES, STUDY_JOB, assets_of
    from nosgate.pipelines.killed_runs import end_killed_in_process
    from nosgate.pipelines.launchpad import run_config
    from nosgate.pipelines.partitions import key_of
    from nosgate.pipelines.resources import given_plan
    from nosgate.pipelines.storage import open_instance

    name = STUDY_JOB if plan.studies else JOB_NAMES[plan.partition.kind]
    selection = assets_of(plan.partition.kind, plan.wanted) if plan.studies or not plan.has_queues else None
    with open_instance(plan.partition.data, [plan.partition]) as instance, _given(given_plan, plan):
        end_killed_in_process(instance, plan.partition)
        _run_job(name, run_config(plan), instance, key_of(plan.partition), selection)


def _run_job(
    name: str, config: Document, instance: "dg.DagsterInstance", key: str, assets: "list[dg.AssetKey] | None" = None
) -> None:
    import dagster as dg

    from nosgate.pipelines.assemble import assemble
    from nosgate.pipelines.killed_runs import IN_PROCESS_TAG

    job = assemble().resolve_job_def(name)
    try:
        with _keeping_sigterm(), warnings.catch_warnings():
            # Dagster's clean-up causes this when the caller runs an event loop, as a notebook does.
            warnings.filterwarnings("ignore", "coroutine .*shutdown_asyncgens", RuntimeWarning)
            result = job.execute_in_process(
                config, instance, key, asset_selection=assets, tags={IN_PROCESS_TAG: "true"}
            )
        if not result.success:  # Dagster may swallow Ctrl-C between two steps
            raise KeyboardInterrupt
    except dg.Failure as failure:
        raise failure.__cause__ if isinstance(failure.__cause__, NosgateError) else failure from None
    except dg.DagsterExecutionInterruptedError:
        raise KeyboardInterrupt from None


@contextlib.contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Dagster leaves SIGTERM answered like SIGINT. In a background job that means ignored, and children inherit it."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def _given(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
