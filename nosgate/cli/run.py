"""`nosgate run`."""

import textwrap
from argparse import Namespace
from typing import Any

from nosgate.basics.clock import SECOND_US, format_duration
from nosgate.cli.common import data_flag, describe_buffer, given_settings, print_detection_metrics, print_queue_metrics
from nosgate.cli.terminal import print_json, print_warnings, printable
from nosgate.commands import api
from nosgate.paper.detectors import judges_devices
from nosgate.paper.report.takeaway import what_runs_show
from nosgate.paper.worlds.catalogue import PAPER_FAMILY
from nosgate.settings.load import describe_settings

_LINE_WIDTH = 110


def run(options: Namespace) -> None:
    results = api.run(
        options.world or "home-1",
        options.seed or 0,
        settings=given_settings(options),
        data=options.data,
        workers=options.workers,
        scheduler=options.scheduler,
    )
    print_warnings(f"{each['world']} seed {each['seed']}: {text}" for each in results for text in each["warnings"])
    if options.json:
        print_json({"runs": results})
        return
    for result in results:
        _print_result(result)
    data = data_flag(options)
    print(
        "Recall is the share of attacks with an alarm, and gated the share with a gate, each with its 95% interval.\n"
        "The placebo is what the same rule finds with no attack. False gates are for each device and day.\n\n"
        "Next:\n"
        f'  nosgate sql{data} "FROM worlds.incidents"\n'
        f"  nosgate analyze{data} YOUR.pcap\n"
        f"  nosgate ui{data}\n"
    )
    are_fitted = all(result["world"] in PAPER_FAMILY for result in results)
    print(textwrap.fill(printable(what_runs_show(results, are_fitted)), _LINE_WIDTH))


def _print_result(result: dict[str, Any]) -> None:
    feasible = sum(incident["feasible"] for incident in result["incidents"])
    print(
        f"\n{printable(result['world'])}, seed {result['seed']}: {format_duration(result['end_us'] / SECOND_US)}, "
        f"{result['flows']} flows, {feasible} of {len(result['incidents'])} attacks feasible"
    )
    print(f"Changed settings: {printable(describe_settings(result['changed_settings'])) or 'none'}\n")
    print_detection_metrics(result["detection_metrics"])
    print(
        f"\nQueueing delay in ms, with {describe_buffer(result['buffer_ms'])} and gates at q = {result['settings']['calibration.quantile']}"
        + "".join(f", and {name} on its budget" for name in result["settings"]["detectors"] if judges_devices(name))
    )
    print_queue_metrics(result["queue_metrics"])
    print()
