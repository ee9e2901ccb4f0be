"""`nosgate reproduce`."""

from argparse import Namespace

from nosgate.basics.units import counted
from nosgate.cli.common import given_settings
from nosgate.cli.terminal import figure, print_json, print_table, printable
from nosgate.commands.reproduce import reproduce as evaluate
from nosgate.store.partition import data_folder


def reproduce(options: Namespace) -> None:
    data, given = data_folder(options.data), given_settings(options)
    result = evaluate(data, given, options.world, options.seeds, options.quick, options.workers, options.scheduler)
    if options.json:
        print_json(result)
        return
    for name, family in result["families"].items():
        print(
            f"\nThe {name} family: {family['incidents']} incidents in {counted(family['runs'], 'run')}; "
            f"{family['infeasible_incidents']} more were infeasible.\n"
        )
        rows = [
            [c["claim"], *(figure(c[key], ".3g") for key in ("paper", "ours", "low", "high")), c["verdict"]]
            for c in family["claims"]
        ]
        print_table(["claim", "paper", "ours", "95% from", "to", "verdict"], rows, "lrrrr")
    if "paper" in result["families"]:
        print(
            "\nThe paper family was fitted to the paper: it shows that a result can be had, and not that it is typical."
        )
    print(
        f"\nThe report, with the map of where the claims hold, and its tables as CSV beside it:\n  {printable(result['report'])}"
    )
