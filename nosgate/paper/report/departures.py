"""Where nosgate departs from the paper, and what it chose where the paper is silent. The report and the manual share it."""

import tomllib
from importlib.resources import files


def departures() -> dict[str, list[tuple[str, str]]]:
    """By heading: what we do, and why."""
    text = files("nosgate.paper.report").joinpath("departures.toml").read_text(encoding="utf-8")
    return {title: [(row["ours"], row["why"]) for row in rows] for title, rows in tomllib.loads(text).items()}
