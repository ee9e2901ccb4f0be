"""What tells one result from another: the settings of its run, and the budgets behind it."""

from typing import Any

import dagster as dg

from nosgate.settings.load import changed_settings, describe_settings, setting_text, values_of
from nosgate.stages.graph import maker_of
from nosgate.stages.plan import Plan
from nosgate.store.files import hash_of
from nosgate.store.parquet import read_table
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind

# Their figures mean nothing without the budgets, which reach them only through other tables.
_JUDGED_UNDER_BUDGETS = ("queue_metrics", "detections", "detection_metrics")


def run_settings(plan: Plan) -> dict[str, str]:
    values = values_of(plan.settings)
    return {
        "changed settings": describe_settings(changed_settings(values)) or "none",
        "detectors": setting_text(plan.settings.detectors),
        "settings hash": hash_of(values),
    }


def run_tags(plan: Plan) -> dict[str, str]:
    """Always the same names. A run that is launched again inherits tags, which can be replaced but not removed."""
    return {name.replace(" ", "_"): text for name, text in run_settings(plan).items()}


def indirect_needs(kind: Kind, table: str) -> tuple[str, ...]:
    """Dagster calls an asset stale only when a direct parent has changed, so these are made parents too."""
    return ("budgets",) if kind == "worlds" and table in _JUDGED_UNDER_BUDGETS else ()


def budgets_behind(plan: Plan, table: str) -> dict[str, Any]:
    """Found by the plan's keys. The latest `budgets` in the lineage may be those of another run."""
    if "budgets" not in (table, *indirect_needs(plan.partition.kind, table)):
        return {}
    stage = maker_of("worlds", "budgets")
    manifest = plan.stored(stage)
    if manifest is None:
        return {"budgets hash": "The budgets are no longer stored. Materialise them too, with the same settings."}
    rows = read_table(plan.folder(stage) / "budgets.parquet").to_pylist()
    schema = dg.TableSchema([dg.TableColumn(column.name, column.sql_type) for column in TABLES["budgets"].columns])
    return {
        "budgets": dg.MetadataValue.table([dg.TableRecord(row) for row in rows], schema),
        "budgets hash": manifest["outputs"]["budgets"]["sha256"],
    }
