"""`nosgate sweep`."""

from argparse import Namespace
from pathlib import Path

from nosgate.cli.common import given_settings
from nosgate.cli.terminal import print_json, print_table, print_warnings, printable
from nosgate.commands.sweep import sweep as run_sweep
from nosgate.store.partition import data_folder


def sweep(options: Namespace) -> None:
    result = run_sweep(
        data_folder(options.data),
        options.world or ["home-1"],
        options.vary,
        options.seed or [0],
        given_settings(options),
        options.output and Path(options.output),
        options.workers,
        options.scheduler,
    )
    tables = result.pop("tables")
    print_warnings(result["warnings"])
    if options.json:
        print_json(result)
        return
    for table in tables:
        print(f"\n{printable(table['title'])}")
        print_table(list(table["rows"][0]), [list(row.values()) for row in table["rows"]])
    has_intervals = all(row["runs"] > 1 for row in result["summary"])
    print(
        "\nBrackets hold 95% intervals."
        + " Those of the delays need two runs or more: add --seed." * (not has_intervals)
    )
    for label, key in (
        ("Every run", "runs_csv"),
        ("The summary", "summary_csv"),
        ("The plot", "plot"),
        ("The report", "report"),
    ):
        print(f"{label + ':':<13}{printable(result[key])}")
