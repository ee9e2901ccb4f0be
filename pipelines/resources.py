"""The one resource: a run's plan, configured in the launchpad by the same settings as `--set`."""

import typing
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import dagster as dg

from nosgate.errors import NosgateError
from nosgate.pipelines.partitions import partition_of
from nosgate.results import with_report
from nosgate.settings.load import fields, nest, values_of
from nosgate.settings.model import Settings
from nosgate.sources import plan_of
from nosgate.stages.plan import Plan
from nosgate.store.partition import data_folder

# Set by a caller in this process, which has its own data folder and does its own locking and publishing.
given_plan: ContextVar[Plan | None] = ContextVar("given_plan", default=None)


def launchpad_values(settings: Settings) -> dict[str, Any]:
    flat = {key: ",".join(value) if isinstance(value, list) else value for key, value in values_of(settings).items()}
    return nest(flat)


def _config_schema() -> dict[str, Any]:
    defaults = values_of(Settings())
    schema = {}
    for key, field in fields():
        default = defaults[key]
        # The settings model does the validating, so Dagster is told only the types that are plain.
        plain = [kind for kind in (bool, int, float) if field.annotation in (kind, kind | None)]
        kind: Any = dg.Noneable(plain[0]) if plain and typing.get_args(field.annotation) else (*plain, dg.Any)[0]
        shown = ",".join(default) if isinstance(default, list) else default
        schema[key] = dg.Field(kind, default_value=shown, description=field.description)
    return nest(schema)


@dg.resource(config_schema=_config_schema(), description="nosgate's settings.")
def plan_resource(context: dg.InitResourceContext) -> Iterator[Plan]:
    """Holds the partition's lock for the run, and publishes what the run built when it ends."""
    assert context.run is not None
    try:
        if given := given_plan.get():
            yield given
            return
        partition = partition_of(data_folder(None, create=True), context.run.tags["dagster/partition"])
        with partition.locked():
            plan = plan_of(partition, context.resource_config)
            try:
                yield plan
            finally:
                plan.publish()
                if partition.kind == "corpus" and not plan.missing():
                    with_report(partition)
    except NosgateError as error:
        raise dg.Failure(str(error), allow_retries=False) from error
