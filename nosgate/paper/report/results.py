"""A world's published run, summed up as plain data. This is what `run --json` prints and `nosgate.run` returns."""

from nosgate.basics.clock import WINDOW_US
from nosgate.settings.load import changed_settings
from nosgate.stages.notes import notes_of
from nosgate.store.files import Document
from nosgate.store.parquet import read_table
from nosgate.store.partition import Partition
from nosgate.tables import TABLES


def summary_of(partition: Partition) -> Document:
    run = partition.published()
    assert run is not None
    notes, paths = notes_of(run), partition.published_tables()
    rows = {
        table: read_table(paths[table], [column.name for column in TABLES[table].shown_columns("worlds")]).to_pylist()
        for table in ("timeline", "incidents", "detection_metrics", "queue_metrics")
    }
    [timeline] = rows.pop("timeline")
    return {
        "world": partition.name,
        "seed": partition.seed,
        "flows": run["stages"]["world"]["outputs"]["flows"]["rows"],
        "contract": notes["contract"],
        "buffer_ms": notes["buffer_ms"],
        "start_us": notes["first_window"] * WINDOW_US,
        "burn_in_end_us": timeline["burn_in_end"] * WINDOW_US,
        "end_us": timeline["end_window"] * WINDOW_US,
        **rows,
        "warnings": [warning for manifest in run["stages"].values() for warning in manifest["warnings"]],
        "settings": run["settings"],
        "changed_settings": changed_settings(run["settings"]),
    }
