"""`nosgate check`."""

import sys
from argparse import Namespace

from nosgate.basics.errors import CheckError, InputError
from nosgate.basics.units import counted
from nosgate.cli.common import given_settings, links_of
from nosgate.cli.terminal import print_json, printable
from nosgate.enforce.fitness import FAULT, Fitness
from nosgate.enforce.router import Router
from nosgate.settings.load import settings_from


def check(options: Namespace) -> None:
    if sys.platform != "linux":
        raise InputError("`nosgate check` looks at Linux machines only. Run it on the one that is to watch.")
    if not options.wan and (options.lan or options.replace_queue or options.mark_only):
        raise InputError(
            "--lan, --replace-queue and --mark-only go with --wan. The capture's interface is --interface."
        )
    settings = settings_from(given_settings(options))
    links = links_of(options, settings) if options.wan else None
    findings = list(Fitness(Router(options.router, options.ssh_config), options.interface, links).findings())
    faults = sum(each.result == FAULT for each in findings)
    if options.json:
        print_json({"is_fit": not faults, "findings": [each._asdict() for each in findings]})
    else:
        for topic, result, text in findings:
            print(f"{result:8}{topic:12}{printable(text)}")
    if faults:
        raise CheckError(f"Mend {counted(faults, 'fault')} before you rely on this machine.")
