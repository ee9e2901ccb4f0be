"""`./dev simulate`."""

import argparse
import itertools
import sys
import time
from pathlib import Path

from simulation.play import MOST_EXCUSED_SHARE, excused_share, play, shrunk, summary
from simulation.story import draw


def _options():
    parser = argparse.ArgumentParser("./dev simulate", description="Feed simulated homes to sites, and check them.")
    parser.add_argument("--days", type=float, default=2000, help="go on until so many days are played (default: 2000)")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N", help="begin with this seed (default: 0)")
    parser.add_argument(
        "--seed", type=int, nargs="+", metavar="N", help="play only these seeds, and tell their stories"
    )
    parser.add_argument("--without", type=int, nargs="+", default=(), metavar="N", help="leave out these events")
    parser.add_argument("--shrink", action="store_true", help="leave out each event that a fault does not need")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep each seed's inputs, data and transcript here")
    options = parser.parse_args()
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists already. Give --keep a new folder.")
    if options.without and not options.seed:
        parser.error("Events are numbered within a story, so --without needs --seed.")
    return options


def main():
    options, outcomes, began_s = _options(), [], time.process_time()
    for seed in options.seed or itertools.count(options.first_seed):
        if folder := options.keep and options.keep.resolve() / str(seed):
            folder.mkdir(parents=True, exist_ok=True)
        outcomes.append(outcome := play(draw(seed).without(options.without), folder))
        if outcome.faults or options.seed:
            print(shrunk(outcome) if options.shrink and outcome.faults else outcome, flush=True)
        days = sum(each.days for each in outcomes)
        print(
            f"Seed {seed} is done: {days:,.0f} days in {time.process_time() - began_s:,.0f} s of CPU.", file=sys.stderr
        )
        if not options.seed and days >= options.days:
            break
    print(summary(outcomes))
    if has_faults := any(outcome.faults for outcome in outcomes):
        print("To look into one: ./dev simulate --seed N --shrink --keep FOLDER")
    return int(has_faults or excused_share(outcomes) > MOST_EXCUSED_SHARE)


if __name__ == "__main__":
    sys.exit(main())
