"""How a run's queue metrics follow from its incidents and their budgets."""

from nosgate.audit.result import Audit
from nosgate.paper.detectors import judges_devices
from nosgate.store import database
from nosgate.store.files import Document
from nosgate.store.partition import Partition
from nosgate.tables import TABLES


def explain_queues(partition: Partition, run: Document, found: Audit) -> Document:
    sound = {row["table"] for row in found.tables if row["status"] == "ok"}
    told = _incidents(partition, run, sound, found.problems, found.remarks)
    return told | _explanation(partition, run, sound, told, found.remarks)


def _incidents(
    partition: Partition, run: Document, sound: set[str], problems: list[str], remarks: list[str]
) -> Document:
    """Each incident's story, with its budgets measured again, and the queue metrics that they lead to."""
    paths = {table: path for table, path in partition.published_tables().items() if table in sound & TABLES.keys()}
    if not {"flows", "incidents", "detections", "gates", "queue_metrics"} <= sound:
        return {"incidents": [], "queue_metrics": []}
    with database.connect() as connection:
        database.add_stored(connection, paths)

        def rows(statement: str, **parameters: object) -> list[Document]:
            return connection.execute(statement, parameters).to_arrow_table().to_pylist()  # type: ignore[no-any-return]

        asked = {row["incident_id"]: row for row in rows("FROM budgets")} if "budgets" in sound else {}
        on_budget = list(filter(judges_devices, run["settings"]["detectors"]))
        responses = rows(
            database.query_text("select_responses"),
            quantile=run["settings"]["calibration.quantile"],
            on_budget=on_budget,
        )
        stories = [
            {
                "incident_id": incident["incident_id"],
                "asked": asked.get(incident["incident_id"]),
                "achieved": incident,
                "remeasured": None,
                "delays": [],
                "responses": [row for row in responses if row["incident_id"] == incident["incident_id"]],
            }
            for incident in rows("FROM incidents")
        ]
        told = {
            "incidents": stories,
            "queue_metrics": rows("FROM queue_metrics"),
        }
    if asked and {"packets", "timeline"} <= sound:
        from nosgate.paper.measuring import measure_incidents

        for measured in measure_incidents(paths):
            index = measured.budget["incident_id"]
            stories[index]["remeasured"] = measured.values
            problems += [
                f"incidents: incident {index} has {name} ({excess:g})"
                for name, excess in measured.excesses().items()
                if excess
            ]
    elif asked:
        remarks.append("Without sound packets, the budgets were not measured again.")
    return told


def _explanation(partition: Partition, run: Document, sound: set[str], told: Document, remarks: list[str]) -> Document:
    """How the queue metrics come about. It adds each incident's delays to its story."""
    if not told["queue_metrics"] or "timeline" not in sound:
        return {"queue": None, "gates": [], "tails": []}
    from nosgate.paper.report.explanation import Explainer

    explainer = Explainer(partition, run, sound)
    explanation: Document = {
        "queue": explainer.queue() | {"busiest_second_bps": {}},
        "gates": explainer.gates(),
        "tails": [],
    }
    if "packets" not in sound:
        remarks.append("Without sound packets, the delays could not be traced to incidents and flows.")
        return explanation
    by_incident, explanation["tails"], explanation["queue"]["busiest_second_bps"] = explainer.replayed(
        told["queue_metrics"]
    )
    for story in told["incidents"]:
        story["delays"] = by_incident.get(story["incident_id"], [])
    return explanation
