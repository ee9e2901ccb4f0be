"""Text for a terminal."""

import json
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any


def printable(text: object) -> str:
    """With control characters escaped, so that text from traffic cannot steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, default=str, allow_nan=False))


def print_result(as_json: bool, document: Any, *lines: str) -> None:
    if as_json:
        print_json(document)
    else:
        print(*map(printable, lines), sep="\n")


def print_warnings(warnings: Iterable[str]) -> None:
    sys.stdout.flush()  # so that they keep their place where both go into one file
    for warning in dict.fromkeys(warnings):
        print(f"warning: {printable(warning)}", file=sys.stderr)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], align: str = "", indent: str = "") -> None:
    """`align` has an `r` for each column that is set to the right."""
    from tabulate import tabulate

    cells = [["-" if cell is None else printable(cell) for cell in row] for row in rows]
    sides = ["right" if side == "r" else "left" for side in align.ljust(len(headers))] if cells else None
    text = tabulate(cells, [printable(header) for header in headers], disable_numparse=True, colalign=sides)
    print(textwrap.indent(text, indent))


def figure(value: float | None, spec: str) -> str | None:
    return None if value is None else format(value, spec)
