"""Show on a terminal that kernels are being compiled, since a first run would otherwise seem to hang."""

import sys
from typing import Any

from numba.core import event

_CLEAR_LINE = "\r\x1b[K"


class CompilingLine(event.Listener):  # type: ignore[misc]
    """One line that rewrites itself, and is gone whenever anything else may print."""

    def __init__(self) -> None:
        self._begun = self._depth = 0  # a kernel compiles those that it calls

    def on_start(self, compiling: Any) -> None:
        self._depth += 1
        function = compiling.data["dispatcher"].py_func
        if function.__module__.startswith("nosgate."):
            self._begun += 1
            self._show(f"Compiling for this machine, which is needed only once: step {self._begun}")

    def on_end(self, _compiling: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._show("")

    def _show(self, text: str) -> None:
        print(_CLEAR_LINE + text, end="", file=sys.stderr, flush=True)


def show_compiling() -> None:
    if sys.stderr and sys.stderr.isatty():
        event.register("numba:compile", CompilingLine())
