"""`nosgate list` and `nosgate prune`."""

from argparse import Namespace
from typing import Any

from nosgate.basics.errors import InputError, unknown
from nosgate.basics.units import counted, format_bytes
from nosgate.cli.terminal import print_json, print_result, print_table, printable
from nosgate.settings.load import describe_settings
from nosgate.store import upkeep
from nosgate.store.partition import data_folder, stored_partitions
from nosgate.store.site import stored_sites


def list_stored(options: Namespace) -> None:
    data = data_folder(options.data)
    stored = [upkeep.describe(partition) for partition in stored_partitions(data)]
    sites: list[dict[str, Any]] = [
        {"name": site.name, "bytes": upkeep.size_of(site.folder)} for site in stored_sites(data)
    ]
    if options.json:
        print_json({"stored": stored, "sites": sites})
        return
    rows = [
        [
            *(each[key] for key in ("schema", "name", "seed", "state")),
            ",".join(each["detectors"]),
            *map(format_bytes, (each["bytes"], each["prunable_bytes"])),
            describe_settings(each["changed_settings"]),
        ]
        for each in stored
    ]
    rows += [["site", each["name"], None, None, None, format_bytes(each["bytes"]), None, ""] for each in sites]
    print_table(
        ["schema", "name", "seed", "state", "detectors", "size", "prunable", "changed settings"], rows, "llrllrr"
    )
    print(f"\n{format_bytes(sum(each['bytes'] for each in (*stored, *sites)))} of tables in {printable(data)}")


def prune(options: Namespace) -> None:
    stored = stored_partitions(data_folder(options.data))
    names = dict.fromkeys(partition.name for partition in stored)
    for name in set(options.names).difference(names):
        raise unknown("world or capture", name, names) if names else InputError("Nothing is stored.")
    chosen = [partition for partition in stored if partition.name in options.names or not options.names]
    freed = sum(map(upkeep.prune, chosen))
    said = (
        f"Freed {format_bytes(freed)} in {counted(len(chosen), 'run')}. "
        f"Running one again rebuilds its {', '.join(upkeep.BULKY_TABLES)}."
    )
    print_result(options.json, {"runs": len(chosen), "freed_bytes": freed}, said)
