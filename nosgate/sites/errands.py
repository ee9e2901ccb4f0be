"""Calls to another machine that may never return. A socket's timeout starts afresh with each byte, so it is no bound."""

import contextlib
import threading
import time
from collections.abc import Callable

_LOOK_EVERY_S = 0.1
_MOST_ABANDONED = 4  # each holds a thread and a socket until the other side lets go


class Errands:
    """Each runs on a thread that does not keep the process alive."""

    def __init__(self) -> None:
        self._slots = threading.Semaphore(_MOST_ABANDONED)

    def run(self, call: Callable[[], bool], most_s: float, is_too_late: Callable[[], bool] = lambda: False) -> bool:
        """Whether `call` returned True in time. Its errors are dropped, since they may repeat a secret URL."""
        if is_too_late() or not self._slots.acquire(blocking=False):
            return False
        results: list[bool] = []

        def errand() -> None:
            with contextlib.suppress(Exception):
                results.append(call())
            self._slots.release()

        thread, deadline = threading.Thread(target=errand, daemon=True), time.monotonic() + most_s
        thread.start()
        while thread.is_alive() and time.monotonic() < deadline and not is_too_late():
            thread.join(_LOOK_EVERY_S)
        return any(results)
