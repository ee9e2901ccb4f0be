"""World × seed, captures by name, and the imports of sites. All are dynamic, so a user can add to them."""

from collections.abc import Iterable
from pathlib import Path

import dagster as dg

from nosgate.basics.errors import InputError
from nosgate.paper.worlds.catalogue import world_files
from nosgate.store.partition import Partition, stored_partitions
from nosgate.tables.schema import Kind

PARTITION_TAG = "dagster/partition"
WORLDS = dg.DynamicPartitionsDefinition(name="world")
SEEDS = dg.DynamicPartitionsDefinition(name="seed")
CAPTURES = dg.DynamicPartitionsDefinition(name="capture")
IMPORTS = dg.DynamicPartitionsDefinition(name="import")
PARTITIONS: dict[Kind, dg.PartitionsDefinition] = {
    "worlds": dg.MultiPartitionsDefinition({"world": WORLDS, "seed": SEEDS}),
    "corpus": CAPTURES,
}


def key_of(partition: Partition) -> str:
    if partition.kind == "corpus":
        return partition.name
    return dg.MultiPartitionKey({"world": partition.name, "seed": str(partition.seed)})


def partition_of(data: Path, key: str) -> Partition:
    """Dagster sorts the dimensions by name, so a world's key is `seed|world`. No capture's name has that bar."""
    seed, bar, world = key.partition("|")
    if not bar:
        return Partition(data, "corpus", key)
    if not seed.isdecimal():
        raise InputError(f"A seed is a whole number, not {seed!r}.")
    return Partition(data, "worlds", world, int(seed))


def known_keys(data: Path, also: Iterable[Partition] = ()) -> dict[str, list[str]]:
    """The keys that each dynamic dimension should have."""
    partitions = [*stored_partitions(data), *also]
    return {
        "world": list(world_files(data)),
        "seed": [str(seed) for seed in sorted({0, *(each.seed for each in partitions)})],
        "capture": sorted({each.name for each in partitions if each.kind == "corpus"}),
    }
