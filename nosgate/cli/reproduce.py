"""`nosgate reproduce`."""

from argparse import Namespace

from nosgate.cli.common import given_settings
from nosgate.cli.terminal import figure, print_json, print_table, printable
from nosgate.reproduce import reproduce as evaluate
from nosgate.store.partition import data_folder


def reproduce(options: Namespace) -> None:
    data, given = data_folder(options.data), given_settings(options)
    result = evaluate(data, given, options.seeds, options.quick, options.workers, options.scheduler)
    if options.json:
        print_json(result)
        return
    print(
        f"\n{result['incidents']} incidents in {result['runs']} runs; {result['infeasible_incidents']} more were infeasible.\n"
    )
    rows = [
        [c["claim"], *(figure(c[name], ".3g") for name in ("paper", "ours", "low", "high")), c["verdict"]]
        for c in result["claims"]
    ]
    print_table(["claim", "paper", "ours", "95% from", "to", "verdict"], rows, "lrrrr")
    print(
        f"\nThe report, with placebos and references, and its tables as CSV beside it:\n  {printable(result['report'])}"
    )
