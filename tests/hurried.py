"""`nosgate` as a process of its own, with short waits between its looks, saves and messages, and imports without Dagster."""

import importlib
import sys

from stand_ins import STAND_INS

from nosgate.cli.lean_imports import import_leanly
from nosgate.cli.main import run_and_exit
from nosgate.sites import lookout, notify

HURRIED = [sys.executable, __file__]


def use_stand_ins():
    for name, stand_in in STAND_INS.items():
        module, _, attribute = name.rpartition(".")
        setattr(importlib.import_module(module), attribute, stand_in)


def run():
    lookout._LOOK_EVERY_S, lookout._SETTLE_US = 0.2, 10**6
    notify._PAUSE_S = notify._FIRST_RETRY_S = 0.2
    if sys.argv[1] == "analyze":
        use_stand_ins()
    else:
        import_leanly()
        importlib.import_module("nosgate.live.loop")._SAVE_EVERY_S = 2
    run_and_exit()


if __name__ == "__main__":
    run()
