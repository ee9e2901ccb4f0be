"""Follow a published run from its source to its queue metrics, and verify every step on the way."""

import tempfile
from pathlib import Path

from nosgate.basics.errors import CheckError, InputError, unknown
from nosgate.detectors import judges_devices
from nosgate.settings.load import changed_settings, parse_toml, settings_from
from nosgate.settings.plug_ins import is_plug_in
from nosgate.stages.fingerprint import plug_in_fingerprints
from nosgate.stages.graph import STAGES
from nosgate.stages.plan import REFUTED, Plan, code_version, content_of
from nosgate.store import database
from nosgate.store.files import Document, hash_file, hash_of, read_document
from nosgate.store.partition import Partition, stored_partitions
from nosgate.store.versions import MANIFEST
from nosgate.worlds.catalogue import find_world, world_of
from nosgate.worlds.spec import parse_world


def find_partition(data: Path, name: str, seed: int | None) -> Partition:
    """A world's run, or else a capture. Without a seed it is the world's lowest."""
    stored = stored_partitions(data)
    named = [partition for partition in stored if partition.name == name]
    if not stored:
        raise InputError(f"Nothing is stored in {data}. Use `nosgate run` or `nosgate analyze` first, or --data.")
    if not named:
        raise unknown("world or capture", name, dict.fromkeys(partition.name for partition in stored))
    for partition in named:
        if seed in (None, partition.seed):
            return partition
    raise InputError(f"{name} has no seed {seed}. Stored: {', '.join(str(partition.seed) for partition in named)}.")


def audit(partition: Partition, recompute: bool) -> Document:
    with partition.locked():
        run = partition.published()
        assert run is not None
        tables = _verified_tables(partition, run)
        problems = [
            f"{row['table']} is {row['status']}: {row['detail']}"
            for row in tables
            if row["status"] not in ("ok", "pruned")
        ]
        source, remarks = _verified_source(partition, run, problems)
        incidents = _incidents(partition, run, tables, problems, remarks)
        explanation = _explanation(partition, run, tables, incidents, remarks)
        if recompute:
            _recompute(partition, run, tables, problems)
        remarks += [
            f"The plug-in {name} is not installed here, so its code was not checked."
            for name in run["stages"].get("scores", {}).get("plug_ins", ())
            if not is_plug_in(name)
        ]
        if any(manifest["code_version"] != code_version() for manifest in run["stages"].values()):
            remarks.append("Another version of nosgate built these tables, so the next run rebuilds them.")
    return {
        "name": partition.name,
        "seed": partition.seed if partition.kind == "worlds" else None,
        "ok": not problems,
        "problems": problems,
        "remarks": remarks,
        "source": source,
        "contract": run["stages"].get("scores", {}).get("notes", {}).get("contract"),
        "tables": tables,
        **incidents,
        **explanation,
        "settings": run["settings"],
        "changed_settings": changed_settings(run["settings"]),
    }


def _verified_tables(partition: Partition, run: Document) -> list[Document]:
    manifests, rows = run["stages"], []
    recorded = {
        table: output["sha256"] for manifest in manifests.values() for table, output in manifest["outputs"].items()
    }
    for stage in STAGES[partition.kind]:
        manifest = manifests.get(stage.name)
        if manifest is None:
            absent = {"stage": stage.name, "status": "missing", "detail": "the run did not get this far"}
            # A run that got to its end lacks only stages that a later release added.
            rows += (
                []
                if stage.is_study or "metrics" in manifests
                else [{"table": table, **absent} for table in stage.makes]
            )
            continue
        folder = partition.folder / manifest["folder"]
        stale = [
            f"it was made from another {table}"
            for table, sha256 in manifest["inputs"].items()
            if recorded.get(table) != sha256
        ]
        stale += [
            f"it was made with another {key}"
            for key, value in manifest["settings"].items()
            if run["settings"].get(key) != value
        ]
        stale += [
            f"it was made from another {part}"
            for part, own in manifest["source"].items()
            if content_of(run["source"].get(part)) != own
        ]
        stale += [
            f"the code of the detector {name} has changed since"
            for name, own in plug_in_fingerprints(filter(is_plug_in, manifest.get("plug_ins", ()))).items()
            if own.on_disk != manifest["plug_ins"][name]
        ]
        stale += ["it came out differently when an audit rebuilt it"] * (folder / REFUTED).exists()
        for table, output in manifest["outputs"].items():
            path = folder / f"{table}.parquet"
            if not path.is_file():
                status, detail = (
                    ("pruned", "run again to rebuild it")
                    if table in run.get("pruned", ())
                    else ("missing", f"{path} is gone")
                )
            elif hash_file(path) != output["sha256"]:
                status, detail = "changed", f"{path} no longer has the hash in its manifest"
            elif _own_manifest(folder) != manifest or manifest["settings_hash"] != hash_of(manifest["settings"]):
                status, detail = "changed", f"its manifest in {folder} is missing, or differs from the run's"
            else:
                status, detail = ("stale", stale[0]) if stale else ("ok", "")
            described = {
                "inputs": list(manifest["inputs"]),
                "settings": manifest["settings"],
                "checks": len(manifest["checks"]),
            }
            rows.append(
                {"table": table, "stage": stage.name, "status": status, "detail": detail, **output, **described}
            )
    return rows


def _own_manifest(folder: Path) -> Document | None:
    try:
        return read_document(folder / "manifest.json", MANIFEST)
    except CheckError:
        return None


def _verified_source(partition: Partition, run: Document, problems: list[str]) -> tuple[list[Document], list[str]]:
    if partition.kind == "worlds":
        try:
            values = parse_toml(run["source"]["world"], partition) | {
                "settings": run["source"].get("world_settings", {})
            }
            is_same = find_world(partition.data, partition.name).is_same_as(world_of(partition.name, values, partition))
            status = "ok" if is_same else "changed"
        except InputError:
            status = "gone"
        entries = [{"path": f"{partition.name}.toml", "sha256": hash_of(run["source"]["world"]), "status": status}]
    else:
        entries = []
        for entry in (*run["source"]["files"], *run["source"]["baseline"]):
            path = Path(entry["path"])
            status = "gone" if not path.is_file() else "ok" if hash_file(path) == entry["sha256"] else "changed"
            entries.append(
                {"path": "a pipe" if "account" in entry else entry["path"], "sha256": entry["sha256"], "status": status}
            )
    problems += [
        f"every table is stale: {entry['path']} has changed since the run"
        for entry in entries
        if entry["status"] == "changed"
    ]
    return entries, [
        f"{entry['path']} is no longer there, so only its recorded hash stands."
        for entry in entries
        if entry["status"] == "gone"
    ]


def _incidents(
    partition: Partition, run: Document, tables: list[Document], problems: list[str], remarks: list[str]
) -> Document:
    """Each incident's story, with its budgets measured again, and the queue metrics that they lead to."""
    sound = {row["table"] for row in tables if row["status"] == "ok"}
    paths = {table: path for table, path in partition.published_tables().items() if table in sound}
    if not {"flows", "incidents", "detections", "gates", "queue_metrics"} <= sound:
        return {"incidents": [], "alerts": [], "queue_metrics": []}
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
            "alerts": rows("FROM alerts") if "alerts" in sound else [],
            "queue_metrics": rows("FROM queue_metrics"),
        }
    if asked and {"packets", "timeline"} <= sound:
        from nosgate.checks.budgets import measure_incidents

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


def _explanation(
    partition: Partition, run: Document, tables: list[Document], told: Document, remarks: list[str]
) -> Document:
    """How the queue metrics come about. It adds each incident's delays to its story."""
    sound = {row["table"] for row in tables if row["status"] == "ok"}
    if not told["queue_metrics"] or "timeline" not in sound:
        return {"queue": None, "gates": [], "tails": []}
    from nosgate.report.explanation import Explainer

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


def _recompute(partition: Partition, run: Document, tables: list[Document], problems: list[str]) -> None:
    """Rebuild the whole run from its source in a scratch folder, and compare each table's bytes."""
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=partition.folder) as scratch:
        twin = Partition(Path(scratch), partition.kind, partition.name, partition.seed)
        plan = Plan(twin, settings_from(run["settings"]), run["source"])
        for stage in (stage for stage in plan.stages if stage.name in run["stages"]):
            try:
                outputs = plan.materialise(stage)["outputs"]
            except InputError as error:
                problems.append(f"{', '.join(stage.makes)} cannot be recomputed: {error}")
                return
            for row in (row for row in tables if row["table"] in outputs):
                row["recomputed"] = "same" if outputs[row["table"]]["sha256"] == row["sha256"] else "different"
                if row["recomputed"] == "different":
                    problems.append(f"{row['table']} comes out differently when it is rebuilt")
                    _refute(partition, run["stages"][stage.name])


def _refute(partition: Partition, manifest: Document) -> None:
    """Whatever changed is something that no key covers, so the next run has to be told to build this stage again."""
    if manifest["code_version"] == code_version():  # another version rebuilds everything anyway
        for folder in (partition.folder / manifest["folder"], *partition.twins_of(manifest["folder"])):
            (folder / REFUTED).touch()


def _differing_world_keys(first: Document, second: Document) -> Document:
    """Of two runs' sources. An entry of a list goes by its index."""

    def keys(value: object, prefix: str) -> Document:
        entries = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else None
        if entries is None:
            return {prefix.removesuffix("."): value}
        return {key: leaf for name, each in entries for key, leaf in keys(each, f"{prefix}{name}.").items()}

    if not ("world" in first and "world" in second):
        return {}
    ours, theirs = (
        keys(parse_world(own["world"], "a run").model_dump(exclude={"description"}), "") for own in (first, second)
    )
    return {key: [ours.get(key), theirs.get(key)] for key in ours | theirs if ours.get(key) != theirs.get(key)}


def compare(first: Document, second: Document) -> Document:
    """Of two published runs: what was given differently, and which tables differ as a result."""

    def hashes(run: Document) -> dict[str, tuple[str, Document]]:
        return {
            table: (output["sha256"], stage)
            for stage in run["stages"].values()
            for table, output in stage["outputs"].items()
        }

    settings = {
        key: [value, second["settings"].get(key)]
        for key, value in first["settings"].items()
        if value != second["settings"].get(key)
    }
    ours, theirs, differing = hashes(first), hashes(second), {}
    for table in (table for table in ours if table in theirs and ours[table][0] != theirs[table][0]):
        own, other = ours[table][1], theirs[table][1]
        causes = [key for key in own["settings"] if key in settings]
        causes += [name.replace("_", " ") for name in ("source", "code_version") if own[name] != other[name]]
        causes += [
            f"the code of {name}"
            for name, code in own.get("plug_ins", {}).items()
            if other.get("plug_ins", {}).get(name, code) != code
        ]
        causes += [name for name, sha256 in own["inputs"].items() if other["inputs"].get(name) != sha256]
        differing[table] = causes + ["seed"] * (own["seed"] != other["seed"])
    return {
        "settings": settings,
        "world_keys": _differing_world_keys(first["source"], second["source"]),
        "different_tables": differing,
        "same_tables": [table for table in ours if table in theirs and table not in differing],
        "only_in_one": sorted(ours.keys() ^ theirs.keys()),
    }
