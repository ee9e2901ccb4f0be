"""One multi-asset for each stage: an asset and a blocking check for each of its tables."""

import logging
from collections.abc import Iterator
from typing import Any

import dagster as dg

from nosgate.assets.metadata import check_result, declared_metadata, materialised_metadata
from nosgate.assets.provenance import indirect_needs
from nosgate.basics.errors import NosgateError
from nosgate.stages.graph import STAGES
from nosgate.stages.plan import FailedChecks, Plan, code_version
from nosgate.stages.stage import Stage
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind

CHECK_NAME = "expectations"


def stage_assets(kind: Kind, stage: Stage, partitions: dg.PartitionsDefinition) -> dg.AssetsDefinition:
    keys = {table: dg.AssetKey([kind, table]) for table in stage.makes}

    # The assets read and write through the plan, which is what keeps them from stale input in any later run.
    @dg.multi_asset(
        name=f"{kind}_{stage.name}",
        description=stage.description,
        partitions_def=partitions,
        required_resource_keys={"nosgate"},
        specs=[
            dg.AssetSpec(
                key,
                deps=[dg.AssetKey([kind, needed]) for needed in (*stage.needs, *indirect_needs(kind, table))],
                description=f"{TABLES[table].meaning}\n\nStage `{stage.name}`: {stage.description}",
                group_name=f"{kind}_{stage.group}",
                code_version=code_version(),
                metadata=declared_metadata(kind, stage, table),
                kinds={"parquet"},
            )
            for table, key in keys.items()
        ],
        check_specs=[
            dg.AssetCheckSpec(
                CHECK_NAME,
                asset=key,
                blocking=True,
                partitions_def=partitions,
                description="Great Expectations: the schema, the ranges and the stage's invariants.",
            )
            for key in keys.values()
        ],
    )
    def materialise(context: dg.AssetExecutionContext) -> Iterator[Any]:
        plan: Plan = context.resources.nosgate
        try:
            manifest = plan.materialise(stage)
        except NosgateError as error:
            for table, key in keys.items() if isinstance(error, FailedChecks) else ():
                yield check_result(key, CHECK_NAME, table, error.checks)  # type: ignore[attr-defined]
            raise dg.Failure(str(error), allow_retries=False) from error
        context.log.setLevel(logging.WARNING)  # the level that keeps the terminal quiet would hide these in the UI too
        for warning in manifest["warnings"]:
            context.log.warning(warning)
        for table, key in keys.items():
            yield dg.MaterializeResult(
                asset_key=key,
                data_version=dg.DataVersion(manifest["outputs"][table]["sha256"]),
                metadata=materialised_metadata(plan, stage, table, manifest),
                check_results=[check_result(key, CHECK_NAME, table, manifest["checks"])],
            )

    return materialise


def chain_assets(kind: Kind, partitions: dg.PartitionsDefinition) -> list[dg.AssetsDefinition]:
    return [stage_assets(kind, stage, partitions) for stage in STAGES[kind]]
