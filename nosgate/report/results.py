"""A published run, summed up as plain data. This is what `--json` prints and the Python functions return."""

import functools
from dataclasses import dataclass

import duckdb

from nosgate.basics.clock import WINDOW_US
from nosgate.detectors import judges_devices
from nosgate.pages.shell import design_version
from nosgate.report.verdict import add_verdict
from nosgate.settings.load import changed_settings
from nosgate.stages.plan import Plan, code_version
from nosgate.store.database import connect_published, query_text
from nosgate.store.files import Document, hash_of, write_text
from nosgate.store.partition import Partition


def with_report(partition: Partition) -> Document:
    """The summary. For a capture, it also writes the report unless that is up to date."""
    result = summary_of(partition)
    if partition.kind == "corpus":
        folder, stamp = partition.report_folder, hash_of([result, code_version(), design_version()])
        files = {"report": "report.html", "alerts_csv": "alerts.csv", "alerts_eve": "alerts.eve.json"}
        is_whole = all((folder / name).exists() for name in (*files.values(), ".stamp"))
        if not is_whole or (folder / ".stamp").read_text() != stamp:
            from nosgate.report.analysis import write_analysis

            write_analysis(partition, result, folder)
            write_text(folder / ".stamp", stamp)
        result |= {key: str(folder / name) for key, name in files.items()}
    return result


def summary_of(partition: Partition) -> Document:
    run = partition.published()
    assert run is not None
    notes = _notes_of(run)
    with connect_published([partition]) as connection:
        rows = functools.partial(_rows, connection, partition)
        if partition.kind == "worlds":
            [flows] = _select(connection, "SELECT count(*) AS flows FROM worlds.flows")
            head = {"world": partition.name, "seed": partition.seed, **flows}
        else:
            head = _judged(connection, partition)
        [timeline] = rows("timeline")
        return head | {
            "contract": notes["contract"],
            "buffer_ms": notes["buffer_ms"],
            "start_us": notes["first_window"] * WINDOW_US,
            "burn_in_end_us": timeline["burn_in_end"] * WINDOW_US,
            "end_us": timeline["end_window"] * WINDOW_US,
            **{table: rows(table) for table in ("incidents", "detection_metrics", "queue_metrics")},
            "warnings": [warning for manifest in run["stages"].values() for warning in manifest["warnings"]],
            "settings": run["settings"],
            "changed_settings": changed_settings(run["settings"]),
        }


@dataclass(frozen=True)
class _UnderWay(Partition):
    """A partition as it will be once its run is published."""

    run: Document | None = None

    def published(self) -> Document | None:
        return self.run


def judged_so_far(plan: Plan) -> Document:
    """The verdict, devices and alerts of a capture whose run has got as far as its alerts."""
    partition = _UnderWay(plan.partition.data, "corpus", plan.partition.name, run=plan.stored_run())
    with connect_published([partition]) as connection:
        return _judged(connection, partition)


def _judged(connection: duckdb.DuckDBPyConnection, partition: Partition) -> Document:
    run = partition.published() or {}
    notes, rows = _notes_of(run), functools.partial(_rows, connection, partition)
    result = {
        "capture": partition.name,
        "input": notes["input"],
        "baseline": notes.get("baseline"),
        "calibrated": all(
            notes["has_history" if judges_devices(name) else "is_calibrated"] for name in run["settings"]["detectors"]
        ),
        "local_networks": notes["local_networks"],
        "link_bps": dict(zip(("up", "down", "lan"), notes["link_bps"], strict=True)),
        "assumed_links": notes["assumed_links"],
        "devices": _select(connection, query_text("select_devices")),
        **{table: rows(table) for table in ("alerts", "leads", "notices")},
        "suppressed_alerts": notes["suppressed_alerts"],
    }
    [timeline] = rows("timeline")
    learnt_us, end_us = (timeline[name] * WINDOW_US for name in ("burn_in_end", "end_window"))
    add_verdict(result, notes, _select(connection, query_text("select_alerted")), learnt_us, end_us)
    return result


def _notes_of(run: Document) -> Document:
    return {key: note for manifest in run["stages"].values() for key, note in manifest["notes"].items()}


def _select(connection: duckdb.DuckDBPyConnection, statement: str) -> list[Document]:
    return connection.sql(statement).to_arrow_table().to_pylist()  # type: ignore[no-any-return]


def _rows(connection: duckdb.DuckDBPyConnection, partition: Partition, table: str) -> list[Document]:
    keys = "world, seed" if partition.kind == "worlds" else "capture"
    return _select(connection, f"SELECT * EXCLUDE ({keys}) FROM {partition.kind}.{table}")


def known_details(devices: list[Document]) -> dict[str, str]:
    """The headings and keys of the columns that a table of devices has only if some device fills them."""
    details = {"name": "device_name", "vendor": "vendor"}
    return {heading: key for heading, key in details.items() if any(device[key] for device in devices)}
