"""`nosgate ingest`."""

from argparse import Namespace
from pathlib import Path

from nosgate.cli.common import given_settings, input_text
from nosgate.cli.terminal import print_json, print_warnings, printable
from nosgate.read.ingest import ingest as write_table
from nosgate.read.paths import expand
from nosgate.settings.load import settings_from


def ingest(options: Namespace) -> None:
    account = write_table(expand(options.files), Path(options.output), settings_from(given_settings(options)).input)
    print_warnings(account["warnings"])
    if options.json:
        print_json(account)
    else:
        skipped = (f"Skipped {count:,}: {reason}" for reason, count in account["skipped"].items())
        print(input_text(account), *skipped, f"Written to {printable(options.output)}", sep="\n")
