"""One step for each stage, with an asset for each of its tables."""

import dagster as dg

from nosgate.assets.checked import Done, checked_assets
from nosgate.assets.metadata import declared_metadata, materialised_metadata
from nosgate.assets.provenance import indirect_needs
from nosgate.stages.graph import STAGES
from nosgate.stages.plan import Plan, code_version
from nosgate.stages.stage import Stage
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind


def chain_assets(kind: Kind, partitions: dg.PartitionsDefinition) -> list[dg.AssetsDefinition]:
    return [_stage_assets(kind, stage, partitions) for stage in STAGES[kind]]


def _stage_assets(kind: Kind, stage: Stage, partitions: dg.PartitionsDefinition) -> dg.AssetsDefinition:
    specs = [
        dg.AssetSpec(
            [kind, table],
            deps=[
                dg.AssetKey([kind, each])
                for each in (*stage.needs, *stage.needs_for_flows, *indirect_needs(kind, table))
            ],
            description=f"{TABLES[table].meaning}\n\nStage `{stage.name}`: {stage.description}",
            group_name=f"{kind}_{stage.group}",
            code_version=code_version(),
            metadata=declared_metadata(kind, stage, table),
            kinds={"parquet"},
        )
        for table in stage.makes
    ]

    # The assets read and write through the plan, which is what keeps them from stale input in any later run.
    def work(plan: Plan) -> Done:
        manifest = plan.materialise(stage)
        return Done(
            manifest["checks"],
            manifest["warnings"],
            lambda table: materialised_metadata(plan, stage, table, manifest),
            lambda table: dg.DataVersion(manifest["outputs"][table]["sha256"]),
        )

    return checked_assets(f"{kind}_{stage.name}", specs, partitions, "nosgate", work)
