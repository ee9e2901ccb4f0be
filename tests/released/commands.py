"""What the tests and the makers of fixtures both do, through public commands and functions alone."""

import contextlib
import json
import re
import subprocess
import sys
import threading
from pathlib import Path

import nosgate

_MOST_WAIT_S = 300  # the first start compiles the kernels
MANUAL = Path(nosgate.__file__).parents[1] / "docs"


def names_in_the_manual():
    """The settings, keys, columns and metrics that its reference pages list. Those pages are generated from the code."""
    pages = {page: (MANUAL / page).read_text() for page in ("settings.md", "world-keys.md", "tables.md")}
    return {page: sorted(set(re.findall(r"^\| `([^`]+)`", text, re.MULTILINE))) for page, text in pages.items()}


def digest(data, table, columns, condition="true"):
    """Of these columns in all rows, in any order."""
    row = ", ".join(f'"{column}"' for column in columns)
    rows = f"SELECT ({row})::VARCHAR AS r FROM {table} WHERE {condition}"
    query = f"SELECT md5(coalesce(string_agg(r, ',' ORDER BY r), '')) FROM ({rows})"
    return nosgate.query(query, data=data)[0][0].as_py()


def alerts_in(lines):
    return [event for event in map(json.loads, lines) if event["event_type"] == "alert"]


def watched(source, *flags, until_alert_on):
    """The alerts that `watch` prints. A folder never ends, so there it is stopped once that address has an alert."""
    line, alerts = [sys.executable, "-m", "nosgate", "watch", source, *flags], []
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process, contextlib.ExitStack() as stack:
        (deadline := threading.Timer(_MOST_WAIT_S, process.kill)).start()
        stack.callback(deadline.cancel)
        stack.callback(process.kill)
        for printed in process.stdout:
            alerts += (new := alerts_in([printed]))
            if source.is_dir() and any(alert["src_ip"] == until_alert_on for alert in new):
                process.terminate()
        assert process.wait() == 0
    return alerts
