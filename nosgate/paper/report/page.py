"""A page of headings, text, tables and plots. It loads nothing, runs no script, and escapes all text."""

import base64
import csv
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
from matplotlib.figure import Figure

from nosgate.present.pages.shell import article_html
from nosgate.store.export import export, inert_text
from nosgate.store.files import write_text

# Okabe and Ito's colours, which stay apart for colour-blind readers
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")


def new_figure(
    width: float = 9.5, height: float = 3.2, margins: tuple[float, float, float, float] | None = None
) -> Figure:
    """`margins` are left, right, bottom and top. Giving them spares an automatic layout, which draws it all twice."""
    if margins is None:
        return Figure(figsize=(width, height), layout="constrained")
    left, right, bottom, top = margins
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(left, bottom, right, top)
    return figure


def png_uri(figure: Figure) -> str:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _saved(cell: object) -> object:
    """A signed number stays a number."""
    return inert_text(cell) if isinstance(cell, str) and not re.fullmatch(r"[+-][\d.]+", cell) else cell


@dataclass
class Page:
    title: str
    folder: Path
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def add(self, kind: str, content: Any) -> None:
        """`kind` is `verdict`, `caution`, `h2`, `h3`, `p` or `list`."""
        self.blocks.append({"kind": kind, "content": content})

    def plot(self, figure: Figure, caption: str) -> None:
        self.blocks.append({"kind": "plot", "content": png_uri(figure), "caption": caption})

    def table(self, rows: list[dict[str, Any]]) -> None:
        """It can be saved from the page, under its number and the heading above it."""
        if not rows:
            return
        csv.writer(text := io.StringIO()).writerows([list(rows[0]), *(map(_saved, row.values()) for row in rows)])
        headings = [block["content"] for block in self.blocks if block["kind"] in ("h2", "h3")] or [self.title]
        number = 1 + sum(block["kind"] == "table" for block in self.blocks)
        name = "-".join(["table", str(number), *re.findall(r"[a-z0-9]+", headings[-1].lower())])
        # With a byte order mark, since a spreadsheet would otherwise misread ω and ±.
        uri = "data:text/csv;base64," + base64.b64encode(text.getvalue().encode("utf-8-sig")).decode()
        self.blocks.append({"kind": "table", "content": rows, "name": name, "csv_uri": uri})

    def cite(self, text: str, address: str) -> None:
        self.blocks.append({"kind": "source", "content": text, "address": address})

    def csv(self, name: str, frame: pl.DataFrame) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        export(frame.to_arrow(), self.folder / f"{name}.csv")

    def write(self) -> Path:
        write_text(self.folder / "report.html", article_html(self))
        return self.folder / "report.html"
