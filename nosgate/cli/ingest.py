"""`nosgate ingest`."""

from argparse import Namespace
from pathlib import Path

from nosgate.cli.common import given_settings, input_text
from nosgate.cli.terminal import print_result, print_warnings
from nosgate.read.ingest import ingest as write_table
from nosgate.read.paths import expand
from nosgate.settings.load import settings_from


def ingest(options: Namespace) -> None:
    account = write_table(expand(options.files), Path(options.output), settings_from(given_settings(options)).input)
    print_warnings(account["warnings"])
    skipped = (f"Skipped {count:,}: {reason}" for reason, count in account["skipped"].items())
    print_result(options.json, account, input_text(account), *skipped, f"Written to {options.output}")
