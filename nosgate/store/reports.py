"""The address at which `nosgate ui` serves a data folder's reports."""

import os
import zlib
from pathlib import Path
from urllib.parse import quote

HOST = "127.0.0.1"
_PORTS = range(20_000, 30_000)  # below those that the kernel hands out


def report_port(data: Path) -> int:
    """It follows from the folder alone, because Dagster stores a link when a table is made, with or without a UI."""
    return _PORTS[zlib.crc32(os.fsencode(data)) % len(_PORTS)]


def report_url(data: Path, report: Path) -> str:
    return f"http://{HOST}:{report_port(data)}/{quote(report.relative_to(data / 'reports').as_posix())}"
