"""Numbers as people and spreadsheets write them."""

from collections.abc import Callable

import polars as pl

_BLANKS = ["", "-", "(empty)", "null", "NULL", "None", "none", "NA", "N/A", "n/a"]
_COMMA_IS_DECIMAL = r",(\d{1,2}|\d{4,})([eE].*)?$|\.\d{3},|\.\d{3}\.|^-?(0|\d{4,}),|\s\d{3},"
_POINT_IS_DECIMAL = r"\.(\d{1,2}|\d{4,})([eE].*)?$|,\d{3}\.|,\d{3},|^-?(0|\d{4,})\.|\s\d{3}\."
_GROUPED = r"^-?[1-9]\d{0,2}([.,\s']\d{3})+$"


def by_distinct(values: pl.Series, parse: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """The same as `parse(values)`, but faster for a column that repeats a few values."""
    parsed = parse(distinct := values.unique())
    return values.replace_strict(distinct, parsed, return_dtype=parsed.dtype)


def cleaned(values: pl.Series) -> pl.Series:
    """As text without padding or full-width forms, and null where it says that there is no value."""
    text = values.cast(pl.String).str.strip_chars()
    if (text.str.len_bytes() != text.str.len_chars()).any():
        text = text.str.normalize("NFKC").str.strip_chars(" \ufeff\u200b")
    return text.set(text.is_in(_BLANKS).fill_null(False), None)


def decimal_mark(text: pl.Series) -> str | None:
    """The mark that these values show to be the decimal one, if any does."""
    for mark, evidence in ((".", _POINT_IS_DECIMAL), (",", _COMMA_IS_DECIMAL)):
        if text.str.contains(evidence).any():
            return mark
    return None


def with_decimal_point(text: pl.Series, mark: str) -> pl.Series:
    """Without thousands separators. One that stands anywhere else is left, so that the value stays unreadable."""
    groups = r"[\s'.]" if mark == "," else r"[\s',]"
    if mark == "." and not text.str.contains(groups).any():
        return text
    is_grouped = text.str.contains(rf"^-?\d{{1,3}}({groups}\d{{3}})+([{mark}]\d*)?$").fill_null(False)
    return text.str.replace_all(groups, "").zip_with(is_grouped, text).str.replace(mark, ".", literal=True)


def whole_numbers(values: pl.Series) -> pl.Series:
    """Int64, and null where a value is blank or no whole number."""
    if values.dtype == pl.String and (plain := values.cast(pl.Int64, strict=False)).null_count() == values.null_count():
        return plain
    if not values.dtype.is_numeric():
        text = cleaned(values)
        if (numbers := text.cast(pl.Int64, strict=False)).null_count() == text.null_count():
            return numbers
        # A count has no fraction, so `1.500` is grouped, unless every value ends in `.000`.
        if not text.drop_nulls().str.contains(r"[.,]000$").all() or text.len() == 1:
            text = text.str.replace_all(r"[.,\s']", "").zip_with(text.str.contains(_GROUPED).fill_null(False), text)
        values = (
            with_decimal_point(text, decimal_mark(text) or ".").str.replace(",", ".").cast(pl.Float64, strict=False)
        )
    if not values.dtype.is_integer():
        values = values.cast(pl.Float64)
        values = values.set((values != values.floor()).fill_null(False), None)
    return values.cast(pl.Int64, strict=False)
