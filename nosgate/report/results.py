"""A published run, summed up as plain data. This is what `--json` prints and the Python functions return."""

from nosgate.basics.clock import DAY_US, WINDOW_US
from nosgate.basics.units import counted
from nosgate.detectors import judges_devices
from nosgate.settings.load import changed_settings
from nosgate.stages.plan import code_version
from nosgate.store.database import connect_published, query_text
from nosgate.store.files import Document, hash_of, write_text
from nosgate.store.partition import Partition

_MOST_NAMED = 4  # in the verdict, which is one line


def with_report(partition: Partition) -> Document:
    """The summary. For a capture, it also writes the report unless that is up to date."""
    result = summary_of(partition)
    if partition.kind == "corpus":
        folder, stamp = partition.report_folder, hash_of([result, code_version()])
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
    notes: Document = {}
    for manifest in run["stages"].values():
        notes |= manifest["notes"]
    with connect_published([partition]) as connection:

        def select(statement: str) -> list[Document]:
            return connection.sql(statement).to_arrow_table().to_pylist()  # type: ignore[no-any-return]

        def rows(table: str) -> list[Document]:
            keys = "world, seed" if partition.kind == "worlds" else "capture"
            return select(f"SELECT * EXCLUDE ({keys}) FROM {partition.kind}.{table}")

        timeline = rows("timeline")[0]
        head: Document
        if partition.kind == "worlds":
            head = {
                "world": partition.name,
                "seed": partition.seed,
                "flows": select("SELECT count(*) AS n FROM worlds.flows")[0]["n"],
            }
        else:
            head = {
                "capture": partition.name,
                "input": notes["input"],
                "baseline": notes.get("baseline"),
                "calibrated": all(
                    notes["has_history" if judges_devices(name) else "is_calibrated"]
                    for name in run["settings"]["detectors"]
                ),
                "local_networks": notes["local_networks"],
                "link_bps": dict(zip(("up", "down", "lan"), notes["link_bps"], strict=True)),
                "assumed_links": notes["assumed_links"],
                "devices": select(query_text("select_devices")),
                "alerts": rows("alerts"),
                "suppressed_alerts": notes["suppressed_alerts"],
            }
            judged_us = (timeline["end_window"] - timeline["burn_in_end"]) * WINDOW_US
            _add_verdict(
                head, notes, select(query_text("select_alerted")), timeline["burn_in_end"] * WINDOW_US, judged_us
            )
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


def device_label(address: str, device_name: str | None) -> str:
    return f"{address} ({device_name})" if device_name else address


def known_details(devices: list[Document]) -> dict[str, str]:
    """The headings and keys of the columns that a table of devices has only if some device fills them."""
    details = {"name": "device_name", "vendor": "vendor"}
    return {heading: key for heading, key in details.items() if any(device[key] for device in devices)}


def _alerted_text(alerted: list[Document], devices: list[Document]) -> str:
    """Each under the address that it had at its alert, which may since have gone to another device."""
    if len(alerted) > _MOST_NAMED:
        return counted(len({each["device"] for each in alerted}), "device")
    names = {device["device"]: device["device_name"] for device in devices}
    return ", ".join(device_label(each["address"], names.get(each["device"])) for each in alerted)


def _add_verdict(
    result: Document, notes: Document, alerted: list[Document], burn_in_end_us: int, judged_us: int
) -> None:
    """A device that could not be judged against its own history is never called clean."""
    devices, alerts, learning = result["devices"], result["alerts"], set(notes.get("learning_devices", ()))
    allowed = set(notes.get("allowed_devices", ()))
    watched = len(devices) - len(allowed)
    has_rules = "learning_devices" in notes  # which need no history
    for device in devices:
        quiet = (
            "allowed"
            if device["device"] in allowed
            else "still learning"
            if device["device"] in learning
            else "no alert"
            if has_rules or result["calibrated"]
            else "not judged"
        )
        device["status"] = counted(device["alerts"], "alert") if device["alerts"] else quiet
    if alerts:
        verdict = f"{counted(len(alerts), 'alert')}, on {_alerted_text(alerted, devices)}."
    elif not devices:
        verdict = "No verdict: no address is in the local networks."
    elif not watched:
        verdict = "No verdict: network.allow spares every device."
    elif len(learning) == watched:
        verdict = "No scan, flood or tunnel was seen. The input is too short to calibrate, so nothing subtler could be."
    elif not (has_rules or result["calibrated"]):
        verdict = "No verdict: the input is too short to calibrate."
    else:
        verdict = f"No alerts on {counted(watched - len(learning), 'device')}."
    if 0 < len(learning) < watched:
        verdict += f" Still learning, so judged only for scans, floods and tunnels: {counted(len(learning), 'device')}."
    if result["suppressed_alerts"]:
        verdict += f" network.allow suppressed {counted(result['suppressed_alerts'], 'alert')}."
    result["verdict"] = verdict
    # A device counts from the end of burn-in, or from when it appears, and only if it is seen after burn-in.
    days = (
        sum(judged_us - max(0, d["first_us"] - burn_in_end_us) for d in devices if d["last_us"] >= burn_in_end_us)
        / DAY_US
    )
    raised = sum(alert["start_us"] >= burn_in_end_us for alert in alerts)
    result["alerts_per_device_day"] = raised / days if days > 0 else None
