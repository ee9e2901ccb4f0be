"""The one place that tells how people's files spell their text."""

import charset_normalizer

BYTE_ORDER_MARK = "\ufeff"
# How editors, shells and spreadsheets save text. Any bytes at all are Latin-1, so one of these always fits.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def encoding_of(sample: bytes) -> str:
    """The first that can decode it all. The library's taste for prose is turned off, since it misjudges logs and settings."""
    best = charset_normalizer.from_bytes(
        sample, cp_isolation=_ENCODINGS, steps=1, chunk_size=1, threshold=float("inf"), preemptive_behaviour=False
    ).best()
    assert best is not None
    return best.encoding
