"""A name from traffic is whatever its sender chose. Those of a capture are escaped as they are decoded, and others here."""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `status` shows names too, and must start at once
    import polars as pl

_ODD = r"\\x[0-9a-fA-F]{2}|[^!-~]"  # Zeek's own escapes, and all but printable ASCII
_ODD_IN_A_LABEL = re.compile(rb"[^!-~]|[.\\]")
_MOST_SHOWN = 100


def _escape(odd: re.Match[str]) -> str:
    raw = bytes.fromhex(odd[0][2:]) if len(odd[0]) > 1 else odd[0].encode()
    return "".join(f"\\{byte:03d}" for byte in raw)


def escaped_label(label: bytes) -> str:
    """One label of a name in a packet."""
    return _ODD_IN_A_LABEL.sub(lambda odd: b"\\%03d" % ord(odd[0]), label).decode()


def escaped_names(names: "pl.Series") -> "pl.Series":
    """With each odd byte as `\\DDD`, as in a capture."""
    odd = names.filter(names.str.contains(_ODD)).unique()
    return names.replace(odd, [re.sub(_ODD, _escape, name) for name in odd]) if len(odd) else names


def shown_name(name: str) -> str:
    """For a sentence. A long one keeps its end, which holds its domain."""
    name = re.sub(_ODD, _escape, name)
    return name if len(name) <= _MOST_SHOWN else f"…{name[-_MOST_SHOWN:]}"


def shown_peer(name: str | None, address: str) -> str:
    return f"{shown_name(name)} at {address}" if name else address
