"""What a partition is made from: a world's text, or the files of a capture with their hashes."""

import os
from pathlib import Path

from nosgate.errors import InputError
from nosgate.readers.names import FileName
from nosgate.settings.model import Settings
from nosgate.stages.plan import Plan
from nosgate.store.files import Document, hash_file, read_document
from nosgate.store.partition import RESERVED_CHARACTERS, Partition
from nosgate.worlds.catalogue import find_world


def describe_file(name: str) -> Document:
    try:
        return {"path": str(Path(name).resolve()), "sha256": hash_file(Path(name))}
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None


def default_name(first: FileName) -> str:
    stem = "stdin" if os.fspath(first) == "-" else Path(os.path.abspath(first)).stem  # noqa: PTH100 (keeps links)
    plain = "".join(c if c.isprintable() and c not in RESERVED_CHARACTERS else "_" for c in stem).replace("...", "_")
    while len(plain.encode()) > 60:
        plain = plain[:-1]
    return plain.strip() if plain.strip(". ") else "capture"


def plan_of(partition: Partition, settings: Settings) -> Plan:
    """The plan for a partition whose source is already in the data folder, or ships."""
    if partition.kind == "worlds":
        return Plan(partition, settings, {"world": find_world(partition.data, partition.name)[1]})
    source = read_document(partition.folder / "source.json")
    if source is None:
        raise InputError(f"There is no capture named {partition.name!r}. Give its files to `nosgate analyze` first.")
    return Plan(partition, settings, source)
