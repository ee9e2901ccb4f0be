"""The one place that tells how people's files spell their text."""

import charset_normalizer

# How editors, shells and spreadsheets save text. Any bytes at all are Latin-1, so one of these always fits.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
BYTE_ORDER_MARK = "\ufeff"


def encoding_of(sample: bytes) -> str:
    # Without a threshold, since a log does not look like prose, and may be damaged.
    best = charset_normalizer.from_bytes(
        sample, cp_isolation=_ENCODINGS, threshold=float("inf"), preemptive_behaviour=False
    ).best()
    assert best is not None
    return best.encoding
