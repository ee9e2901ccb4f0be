"""A step as Dagster sees it: some assets, each with a blocking check. Worlds, captures and sites all use this."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dagster as dg

from nosgate.basics.errors import FailedChecks, NosgateError
from nosgate.store.files import Document

CHECK_NAME = "expectations"


class Done(NamedTuple):
    checks: list[Document]  # each names its `table`, which is the last part of its asset's key
    warnings: list[str]
    metadata: Callable[[str], dict[str, Any]]  # by table
    data_version: Callable[[str], dg.DataVersion | None] = lambda _: None


def checked_assets(
    name: str,
    specs: Sequence[dg.AssetSpec],
    partitions: dg.PartitionsDefinition,
    resource: str,
    work: Callable[[Any], Done],
) -> dg.AssetsDefinition:
    """`work` is given the resource."""
    description = "Great Expectations: the schema, the ranges and the invariants."
    check_specs = [
        dg.AssetCheckSpec(CHECK_NAME, asset=spec.key, blocking=True, partitions_def=partitions, description=description)
        for spec in specs
    ]

    @dg.multi_asset(
        name=name, partitions_def=partitions, required_resource_keys={resource}, specs=specs, check_specs=check_specs
    )
    def materialise(context: dg.AssetExecutionContext) -> Iterator[Any]:
        try:
            done = work(getattr(context.resources, resource))
        except NosgateError as error:
            if isinstance(error, FailedChecks):
                yield from (_check_result(spec.key, error.checks) for spec in specs)
            raise dg.Failure(str(error), allow_retries=False) from error
        context.log.setLevel(logging.WARNING)  # the level that keeps the terminal quiet would hide these in the UI too
        for warning in done.warnings:
            context.log.warning(warning)
        for key in (spec.key for spec in specs):
            yield dg.MaterializeResult(
                asset_key=key,
                data_version=done.data_version(key.path[-1]),
                metadata=done.metadata(key.path[-1]),
                check_results=[_check_result(key, done.checks)],
            )

    return materialise


def _check_result(key: dg.AssetKey, checks: list[Document]) -> dg.AssetCheckResult:
    own = [check for check in checks if check["table"] == key.path[-1]]
    failed = [f"{check['fact']} = {check['observed']:g}" for check in own if not check["passed"]]
    return dg.AssetCheckResult(
        asset_key=key,
        check_name=CHECK_NAME,
        passed=not failed,
        description="; ".join(failed) or f"All {len(own)} expectations hold.",
        metadata={check["fact"]: float(check["observed"]) for check in own},
    )
