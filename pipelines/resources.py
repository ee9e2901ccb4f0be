"""The one resource: a run's plan, configured in the launchpad by the same settings as `--set`."""

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

import dagster as dg

from nosgate.assets.provenance import run_tags
from nosgate.basics.errors import InputError, NosgateError
from nosgate.pipelines.jobs import VERDICT_ASSETS
from nosgate.pipelines.launchpad import config_schema, typed_settings
from nosgate.pipelines.partitions import PARTITION_TAG, partition_of
from nosgate.present.pages.report import write_report
from nosgate.review.analysis import analysis_of
from nosgate.stages.plan import Plan
from nosgate.stages.sources import plan_of
from nosgate.store.partition import data_folder

# Set by a caller in this process, which has its own data folder and does its own locking and publishing.
given_plan: ContextVar[Plan | None] = ContextVar("given_plan", default=None)


def plan_resource(described_plug_ins: Iterable[str]) -> dg.ResourceDefinition:
    description = "nosgate's settings. One that is left out has the world file's value, or else its default."
    return dg.ResourceDefinition(_tagged_plan, config_schema(described_plug_ins), description)


def _tagged_plan(context: dg.InitResourceContext) -> Iterator[Plan]:
    """Every run comes through here, whoever started it."""
    assert context.run is not None
    assert context.instance is not None
    given = given_plan.get()
    try:
        with contextlib.nullcontext(given) if given else _launched_plan(context.run, context.resource_config) as plan:
            context.instance.add_run_tags(context.run.run_id, run_tags(plan))
            yield plan
    except NosgateError as error:
        raise dg.Failure(str(error), allow_retries=False) from error


@contextlib.contextmanager
def _launched_plan(run: dg.DagsterRun, config: dict[str, object]) -> Iterator[Plan]:
    """Holds the partition's lock for the run, and publishes what the run built when it ends."""
    if PARTITION_TAG not in run.tags:
        raise InputError(
            "This run has no partition, so it names no world or capture. Launch it again with a seed and a world, "
            "or a capture, chosen under Partition in the launchpad or in the dialog of Materialize all."
        )
    partition = partition_of(data_folder(None, create=True), run.tags[PARTITION_TAG])
    with partition.locked():
        has_queues = not run.asset_selection or not run.asset_selection <= set(VERDICT_ASSETS)
        plan = plan_of(partition, typed_settings(config), has_queues)
        try:
            yield plan
        finally:
            plan.publish()
            if partition.kind == "corpus" and not plan.missing():
                write_report(partition, analysis_of(partition, plan.stored_run(), plan.has_queues))
