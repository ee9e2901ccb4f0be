"""TCP flags as tools print them."""

import polars as pl

from nosgate.read.numbers import by_distinct, cleaned, whole_numbers

FIN, SYN, RST, PSH, ACK = 1, 2, 4, 8, 16
_LETTERS = {"F": FIN, "S": SYN, "R": RST, "P": PSH, "A": ACK, "U": 32, "E": 64, "C": 128}
_WORDS = {"FIN": "F", "SYN": "S", "RST": "R", "PSH": "P", "ACK": "A", "URG": "U", "ECE": "E", "CWR": "C"}


def parse_flags(values: pl.Series) -> pl.Series:
    """From `18`, `0x0012`, `...A..S.` or `SYN,ACK`. Null where a value is none of these."""
    return (
        whole_numbers(values) & 0xFF if values.dtype.is_numeric() else by_distinct(values.cast(pl.String), _spelt_flags)
    )


def _spelt_flags(values: pl.Series) -> pl.Series:
    text = cleaned(values).str.to_uppercase()
    hexadecimal = text.str.extract(r"^0X([0-9A-F]{1,8})$").str.to_integer(base=16)
    letters = text.str.replace_many(_WORDS).str.extract(r"^([FSRPAUEC.·,|\s]+)$")
    spelt = sum(letters.str.contains(letter).cast(pl.Int64) * bit for letter, bit in _LETTERS.items())
    return hexadecimal.fill_null(whole_numbers(text)).fill_null(spelt) & 0xFF
