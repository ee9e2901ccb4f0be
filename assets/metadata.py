"""What the Dagster UI shows of a table."""

from collections.abc import Sequence
from typing import Any

import dagster as dg
import pyarrow.parquet as pq

from nosgate.assets.lineage import column_lineage
from nosgate.assets.plots import PLOTS, key_figures
from nosgate.assets.provenance import budgets_behind, run_settings
from nosgate.settings.load import values_of
from nosgate.stages.plan import Plan
from nosgate.stages.stage import Stage
from nosgate.store.files import Document
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind

_PREVIEW_ROWS, _PREVIEW_LETTERS = 12, 120


def declared_metadata(kind: Kind, stage: Stage, table: str) -> dict[str, Any]:
    columns = [
        dg.TableColumn(column.name, column.sql_type, column.meaning + (f" ({column.unit})" if column.unit else ""))
        for column in TABLES[table].columns
    ]
    return {"dagster/column_schema": dg.TableSchema(columns), "settings read": ", ".join(stage.reads) or "none"}


def materialised_metadata(plan: Plan, stage: Stage, table: str, manifest: Document) -> dict[str, Any]:
    path = plan.folder(stage) / f"{table}.parquet"
    extra: dict[str, Any] = run_settings(plan) | key_figures(table, path) | budgets_behind(plan, table)
    if table in PLOTS and manifest["outputs"][table]["rows"]:
        extra["plot"] = PLOTS[table](path)
    if table == "queue_metrics" and plan.partition.kind == "corpus":
        report = plan.partition.report_folder / "report.html"
        extra |= {"report": dg.MetadataValue.url(report.as_uri()), "report path": dg.MetadataValue.path(report)}
    elif table == "queue_metrics" and (report := plan.partition.data / "reports/reproduce/report.html").exists():
        extra["report of reproduce"] = dg.MetadataValue.url(report.as_uri())
    return extra | {
        "dagster/column_lineage": column_lineage(plan.partition.kind, table, manifest),
        "input hashes": dg.MetadataValue.json(manifest["inputs"] | manifest["source"]),
        "format version": manifest["format_version"],
        "dagster/row_count": manifest["outputs"][table]["rows"],
        "bytes": manifest["outputs"][table]["bytes"],
        "path": dg.MetadataValue.path(path),
        "preview": _preview(path),
        "settings": dg.MetadataValue.json(values_of(plan.settings)),
        "stage settings": dg.MetadataValue.json(manifest["settings"]),
        "stage settings hash": manifest["settings_hash"],
    }


def _preview(path: Any) -> dg.TableMetadataValue:
    with pq.ParquetFile(path) as file:
        rows = next(file.iter_batches(_PREVIEW_ROWS)).to_pylist() if file.metadata.num_rows else []
        return text_table(rows, file.schema_arrow.names, _PREVIEW_LETTERS)


def text_table(rows: list[Document], names: Sequence[str], most_letters: int | None = None) -> dg.TableMetadataValue:
    """A table value and not Markdown, so that text from traffic stays text."""
    cells = [{name: "" if row[name] is None else str(row[name])[:most_letters] for name in names} for row in rows]
    schema = dg.TableSchema([dg.TableColumn(name) for name in names])
    return dg.MetadataValue.table([dg.TableRecord(dict(row)) for row in cells], schema)


def check_result(key: dg.AssetKey, name: str, table: str, checks: list[Document]) -> dg.AssetCheckResult:
    own = [check for check in checks if check["table"] == table]
    failed = [f"{check['fact']} = {check['observed']:g}" for check in own if not check["passed"]]
    return dg.AssetCheckResult(
        asset_key=key,
        check_name=name,
        passed=not failed,
        description="; ".join(failed) or f"All {len(own)} expectations hold.",
        metadata={check["fact"]: float(check["observed"]) for check in own},
    )
