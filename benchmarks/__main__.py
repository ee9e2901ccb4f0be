"""Run the benchmarks, or the groups named, and print a Markdown table."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    ablation,
    bursts,
    bystanders,
    commands,
    detection,
    evasion,
    exports,
    kernels,
    live,
    logs,
    pages,
    sites,
)
from benchmarks.samples import SAMPLES

_ON_SAMPLES = {
    "false-alerts": detection.false_alerts,
    "attacks": detection.attacks,
    "infections": detection.infections,
    "rules": ablation.limits,
    "signs": ablation.signs,
    "budgets": detection.budgets,
    "evasion": evasion.evasion,
}
GROUPS = {
    "reading": kernels.reading,
    "exports": exports.exports,
    "scanning": kernels.scanning,
    "worlds": commands.worlds,
    "captures": commands.captures,
    "long-log": logs.long_log,
    "small-logs": logs.small_logs,
    "first-run": commands.first_run,
    "watching": live.watching,
    "gateway": live.gateway,
    "bursts": bursts.bursts,
    "bystanders": bystanders.bystanders,
    "sites": sites.sites,
    "pages": pages.pages,
    **_ON_SAMPLES,
    "parallel": commands.parallel,
    "growth": commands.growth,
    "reproduction": commands.reproduction,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="./dev bench", description="It needs GNU time, and 12 GB in the temporary folder."
    )
    parser.add_argument(
        "groups",
        nargs="*",
        metavar="GROUP",
        help=f"any of {', '.join(GROUPS)} (default: all). `detection` stands for all that use public recordings.",
    )
    given = parser.parse_args().groups or list(GROUPS)
    names = [name for each in given for name in (_ON_SAMPLES if each == "detection" else [each])]
    if unknown := set(names) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        if {
            "worlds",
            "captures",
            "logs",
            "long-log",
            "small-logs",
            "sites",
            "pages",
            "parallel",
            "growth",
            "reproduction",
        } & set(names):
            commands.warm_up(Path(folder))
        print("| work | nosgate | beside | result | goal | met |\n|---|---|---|---|---|---|")
        for name in names:
            if name in _ON_SAMPLES and not SAMPLES.is_dir():
                print(f"{name} is skipped: {SAMPLES} is absent", file=sys.stderr)
                continue
            for *cells, is_met in GROUPS[name](Path(folder)):
                print(
                    "|",
                    " | ".join([*map(str, cells), "" if is_met is None else "yes" if is_met else "**no**"]),
                    "|",
                    flush=True,
                )


main()
