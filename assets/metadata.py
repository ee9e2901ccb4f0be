"""What the Dagster UI shows of a table."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dagster as dg
import pyarrow.parquet as pq

from nosgate.assets.lineage import column_lineage
from nosgate.assets.plots import PLOTS, key_figures
from nosgate.assets.provenance import budgets_behind, run_settings
from nosgate.basics.clock import format_time
from nosgate.model.alerts import Alert
from nosgate.settings.load import values_of
from nosgate.stages.plan import Plan
from nosgate.stages.stage import Stage
from nosgate.store.files import Document
from nosgate.store.parquet import read_records
from nosgate.store.reports import report_url
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind

_PREVIEW_ROWS, _PREVIEW_LETTERS, _MOST_ALERTS = 12, 400, 20
_MOMENTS = {
    f"{name}_us"
    for name in ("ts", "start", "end", "first", "last", "began", "from", "until", "judged_from", "learns_until")
}
_YEAR_9999_US = 253_370_764_800_000_000


def declared_metadata(kind: Kind, stage: Stage, table: str) -> dict[str, Any]:
    columns = [
        dg.TableColumn(column.name, column.sql_type, column.meaning + (f" ({column.unit})" if column.unit else ""))
        for column in TABLES[table].columns
    ]
    return {"dagster/column_schema": dg.TableSchema(columns), "settings read": ", ".join(stage.reads) or "none"}


def materialised_metadata(plan: Plan, stage: Stage, table: str, manifest: Document) -> dict[str, Any]:
    path = plan.folder(stage) / f"{table}.parquet"
    extra = _verdict(path, manifest) if table == "alerts" else {}
    extra |= _link_to_report(plan, table) | run_settings(plan) | key_figures(table, path) | budgets_behind(plan, table)
    if table in PLOTS and manifest["outputs"][table]["rows"]:
        extra["plot"] = PLOTS[table](path, plan)
    return extra | {
        "dagster/column_lineage": column_lineage(plan.partition.kind, table, manifest),
        "input hashes": dg.MetadataValue.json(manifest["inputs"] | manifest["source"]),
        "format version": manifest["format_version"],
        "dagster/row_count": manifest["outputs"][table]["rows"],
        "bytes": manifest["outputs"][table]["bytes"],
        "path": dg.MetadataValue.path(path),
        "preview": _preview(path, is_dated=plan.partition.kind == "corpus"),
        "settings": dg.MetadataValue.json(values_of(plan.settings)),
        "stage settings": dg.MetadataValue.json(manifest["settings"]),
        "stage settings hash": manifest["settings_hash"],
    }


def _verdict(path: Path, manifest: Document) -> dict[str, Any]:
    alerts = read_records(path, Alert)
    sentences = {
        f"alert {number}": f"From {format_time(alert.began_us)} UTC or earlier, in case {alert.case_id}: {alert.reason}."
        for number, alert in enumerate(alerts[:_MOST_ALERTS], 1)
    }
    more = {"more alerts": "The report has the others."} if len(alerts) > _MOST_ALERTS else {}
    return {"verdict": manifest["notes"]["verdict"]["text"], **sentences, **more}


def _link_to_report(plan: Plan, table: str) -> dict[str, Any]:
    data = plan.partition.data
    if plan.partition.kind == "corpus" and table in ("alerts", "queue_metrics"):
        report = plan.partition.report_folder / "report.html"  # which is written when the run ends
        return {"report": dg.MetadataValue.url(report_url(data, report)), "report path": dg.MetadataValue.path(report)}
    if table == "queue_metrics" and (report := data / "reports/reproduce/report.html").exists():
        return {"report of reproduce": dg.MetadataValue.url(report_url(data, report))}
    return {}


def _preview(path: Path, is_dated: bool) -> dg.TableMetadataValue:
    with pq.ParquetFile(path) as file:
        rows = next(file.iter_batches(_PREVIEW_ROWS)).to_pylist() if file.metadata.num_rows else []
        names = [name for name in file.schema_arrow.names if name != "evidence"]
    for row, name in itertools.product(rows, _MOMENTS & set(names) if is_dated else ()):
        if 0 < (row[name] or 0) < _YEAR_9999_US:  # a baseline lies before 1970
            row[name] = f"{format_time(row[name])} UTC"
    return text_table(rows, names, _PREVIEW_LETTERS)


def text_table(rows: list[Document], names: Sequence[str], most_letters: int | None = None) -> dg.TableMetadataValue:
    """A table value and not Markdown, so that text from traffic stays text."""
    cells = [{name: "" if row[name] is None else str(row[name])[:most_letters] for name in names} for row in rows]
    schema = dg.TableSchema([dg.TableColumn(name) for name in names])
    return dg.MetadataValue.table([dg.TableRecord(dict(row)) for row in cells], schema)
