"""Dagster's daemon, as a process that ends when its standard input is closed: with `nosgate ui`, however that ends."""

import os
import signal
import sys
import threading

from dagster._daemon.cli import run_command


def _interrupt_when_input_ends() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_interrupt_when_input_ends, daemon=True).start()
    run_command()
