"""Where rows came from, so that a message names the right file although several are parsed at once."""

from typing import NamedTuple

import polars as pl

from nosgate.read.tally import Tally

FILE = "file_number"  # a row's place in `Tally.files`
PLACE = "place"  # its line or row in that file


class Origin(NamedTuple):
    rows: pl.DataFrame
    tally: Tally

    def files(self, where: pl.Series | None = None) -> list[str]:
        numbers = self.rows[FILE] if where is None else self.rows[FILE].filter(where)
        return [self.tally.files[number] for number in numbers.unique().sort()]

    def warn(self, warning: str, where: pl.Series | None = None) -> None:
        """Of the files that have such rows, if any has. `{file}` stands for the first."""
        if files := self.files(where):
            self.tally.warn(warning.replace("{file}", files[0], 1), files)

    def throughout(self, holds: pl.Series, least_rows: int = 1) -> pl.Series:
        """The rows of the files in which it holds for every row where it is not null."""
        whole = pl.col("holds").all() & (pl.col("holds").count() >= least_rows)
        return self.rows.select(FILE, holds=holds).select(whole.over(FILE)).to_series() if holds.any() else holds
