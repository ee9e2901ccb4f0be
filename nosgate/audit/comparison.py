"""What differs between two stored runs."""

from nosgate.paper.worlds.spec import parse_world
from nosgate.store.files import Document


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
