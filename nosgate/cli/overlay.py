"""`nosgate overlay`."""

import shlex
from argparse import Namespace
from pathlib import Path

from nosgate.basics.clock import format_time
from nosgate.cli.common import given_settings
from nosgate.cli.terminal import print_json, print_warnings, printable
from nosgate.commands.overlay import lay_over
from nosgate.read.paths import expand
from nosgate.settings.load import settings_from


def overlay(options: Namespace) -> None:
    result = lay_over(
        expand(options.files),
        Path(options.output),
        settings_from(given_settings(options)),
        kind=options.attack,
        address=options.device,
        start=options.start,
        duration=options.duration,
        is_quiet=options.quiet,
        seed=options.seed,
    )
    print_warnings(result["warnings"])
    if options.json:
        print_json(result)
        return
    print(
        f"Added {result['packets']:,} packets of a {'quiet ' * options.quiet}{options.attack} by {result['address']}, from "
        f"{format_time(result['start_us'])} to {format_time(result['end_us'])} UTC. The label is the generator's own.\n"
        f"Next: nosgate analyze {printable(shlex.quote(result['output']))} --labels {printable(shlex.quote(result['labels']))}"
    )
