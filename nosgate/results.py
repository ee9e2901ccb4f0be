"""A published run, summed up as plain data. This is what `--json` prints and the Python functions return."""

from nosgate.clock import WINDOW_US
from nosgate.store.database import connect_published, query_text
from nosgate.store.files import Document
from nosgate.store.partition import Partition
from nosgate.units import counted


def summary_of(partition: Partition) -> Document:
    run = partition.published()
    assert run is not None
    notes: Document = {}
    for manifest in run["stages"].values():
        notes |= manifest["notes"]
    with connect_published([partition]) as connection:

        def select(statement: str) -> list[Document]:
            return connection.sql(statement).to_arrow_table().to_pylist()  # type: ignore[no-any-return]

        def rows(table: str) -> list[Document]:
            keys = "world, seed" if partition.kind == "worlds" else "capture"
            return select(f"SELECT * EXCLUDE ({keys}) FROM {partition.kind}.{table}")

        if partition.kind == "worlds":
            head = {"world": partition.name, "seed": partition.seed, "flows": notes.get("dense_flows")}
        else:
            head = {
                "capture": partition.name,
                "input": notes["input"],
                "baseline": notes.get("baseline"),
                "calibrated": notes["is_calibrated"],
                "local_networks": notes["local_networks"],
                "link_bps": dict(zip(("up", "down", "lan"), notes["link_bps"], strict=True)),
                "assumed_links": notes["assumed_links"],
                "devices": select(query_text("select_devices")),
                "alerts": rows("alerts"),
                "suppressed_alerts": notes["suppressed_alerts"],
            }
            _add_verdict(head)
        timeline = rows("timeline")[0]
        return head | {
            "contract": notes["contract"],
            "burn_in_end_us": timeline["burn_in_end"] * WINDOW_US,
            "end_us": timeline["end_window"] * WINDOW_US,
            **{table: rows(table) for table in ("incidents", "detection_metrics", "queue_metrics")},
            "warnings": [warning for manifest in run["stages"].values() for warning in manifest["warnings"]],
            "settings": run["settings"],
        }


def _add_verdict(result: Document) -> None:
    """A device that could not be judged is never called clean."""
    devices, alerts = result["devices"], result["alerts"]
    for device in devices:
        quiet = "no alert" if result["calibrated"] else "not judged"
        device["status"] = counted(device["alerts"], "alert") if device["alerts"] else quiet
    if alerts:
        verdict = f"{counted(len(alerts), 'alert')} on {sum(d['alerts'] > 0 for d in devices)} of {counted(len(devices), 'device')}."
    elif not devices:
        verdict = "No verdict: no address is in the local networks."
    elif not result["calibrated"]:
        verdict = "No verdict: the input is too short to calibrate."
    else:
        verdict = f"No alerts on {counted(len(devices), 'device')}."
    spared = result["suppressed_alerts"]
    result["verdict"] = verdict + (f" network.allow suppressed {counted(spared, 'alert')}." if spared else "")
