"""`nosgate sql`."""

import decimal
import math
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from nosgate.cli.common import given_settings
from nosgate.cli.terminal import print_json, print_result, print_table, print_warnings
from nosgate.commands.query import query_all
from nosgate.settings.load import settings_from
from nosgate.stages.graph import OF_THE_CHAIN
from nosgate.store.export import export
from nosgate.store.partition import Partition, data_folder, stored_partitions
from nosgate.store.site import stored_sites
from nosgate.tables import TABLES

_MOST_ROWS = 200


def sql(options: Namespace) -> None:
    settings_from(given_settings(options))
    data = data_folder(options.data)
    partitions = stored_partitions(data)
    if not (partitions or stored_sites(data)):
        print_warnings([f"nothing is stored in {data} yet. Try `nosgate run`, or --data."])
    table = query_all(data, options.query)
    print_warnings(_unbuilt_tables(partitions, options.query))
    if options.output:
        export(table, Path(options.output))
        document = {"rows": len(table), "output": options.output}
        print_result(options.json, document, f"{len(table):,} rows written to {options.output}")
    elif options.json:
        print_json(_plain(table.to_pylist()))
    else:
        shown = table.slice(0, _MOST_ROWS)
        align = "".join("l" if pa.types.is_string(values.type) else "r" for values in shown.columns)
        columns = [[f"{v:.7g}" if isinstance(v, float) else v for v in values.to_pylist()] for values in shown.columns]
        print_table(shown.column_names, zip(*columns, strict=True), align)
        if len(table) > _MOST_ROWS:
            print(f"… {len(table):,} rows in all. Use -o or --json to get them.")


def _unbuilt_tables(partitions: list[Partition], statement: str) -> Iterator[str]:
    """Why a table of the paper's chain is empty, although captures are stored."""
    captures = [each for each in partitions if each.kind == "corpus"]
    for name in sorted(set(re.findall(r"\bcorpus\.(\w+)", statement.lower())) & TABLES.keys()):
        table = TABLES[name].view_of or name
        if captures and table in OF_THE_CHAIN and not any(table in each.published_tables() for each in captures):
            yield f"corpus.{name} is empty, since no capture was analysed with --queues. See corpus.connections and corpus.alerts."


def _plain(value: Any) -> Any:
    """JSON has no decimals, NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
