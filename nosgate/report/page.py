"""A page of headings, text, tables and plots. It loads nothing, runs no script, and escapes all text."""

import base64
import io
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import polars as pl
from matplotlib.figure import Figure

from nosgate.store.export import export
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


@dataclass
class Page:
    title: str
    folder: Path
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def add(self, kind: str, content: Any) -> None:
        """`kind` is `verdict`, `h2`, `h3`, `p` or `list`."""
        self.blocks.append({"kind": kind, "content": content})

    def plot(self, figure: Figure, caption: str) -> None:
        self.blocks.append({"kind": "plot", "content": png_uri(figure), "caption": caption})

    def table(self, rows: list[dict[str, Any]]) -> None:
        if rows:
            self.blocks.append({"kind": "table", "content": rows})

    def csv(self, name: str, frame: pl.DataFrame) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        export(frame.to_arrow(), self.folder / f"{name}.csv")

    def write(self) -> Path:
        template = files("nosgate.report").joinpath("page.html").read_text(encoding="utf-8")
        html = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template).render(page=self)
        write_text(self.folder / "report.html", html)
        return self.folder / "report.html"
