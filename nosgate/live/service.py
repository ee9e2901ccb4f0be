"""Tell systemd that `watch` is ready and still alive, as sd_notify(3) describes. Without systemd, this does nothing."""

import contextlib
import os
import socket

READY, ALIVE, STOPPING = b"READY=1", b"WATCHDOG=1", b"STOPPING=1"


def tell_systemd(message: bytes) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
            own.sendto(message, socket.MSG_DONTWAIT, "\0" + path[1:] if path.startswith("@") else path)
