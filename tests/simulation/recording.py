"""A story's records, cut into the pieces in which they reach nosgate, and damaged as the story says."""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl

from simulation import formats
from simulation.story import Event
from simulation.traffic import SECOND_US, records_of

_SMALLEST_RECORD_BYTES = 16  # a capture's NULs read as so many empty frames


@dataclass
class Piece:
    body: bytes  # without a file's header
    whole_records: int
    most_scraps: int  # how many records a reader may take its damaged spots for
    written_s: np.ndarray  # of each record
    events: list[Event]  # those that begin in it
    tail: bytes = b""  # what the next input repeats, which is so many records:
    tail_records: int = 0

    def has(self, *kinds):
        return any(event.kind in kinds for event in self.events)


class Recording:
    """In `records`, `is_whole` is false for those that damage has touched."""

    def __init__(self, story):
        self._story, records = story, records_of(story)
        self.header = formats.LOG_HEADER if story.is_log else formats.CAPTURE_HEADER
        self._body, ends = (formats.log_rows if story.is_log else formats.capture_frames)(records)
        self._edges = np.append(0, ends)
        self._written_s = records["written_us"].to_numpy() / SECOND_US
        self._is_whole = np.ones(len(records), bool)
        cuts = np.unique([0, *np.searchsorted(self._written_s, story.cuts_s), len(records)])
        self.pieces = [self._piece(first, end) for first, end in itertools.pairwise(cuts)]
        self.records = records.with_columns(is_whole=pl.Series(self._is_whole))

    def _last_record_before(self, event):
        return max(0, np.searchsorted(self._written_s, event.at_s) - 1)

    def _piece(self, first, end):
        events = [event for event in self._story.events if first <= self._last_record_before(event) < end]
        edges, is_whole = self._edges[first : end + 1] - self._edges[first], self._is_whole[first:end]
        body, most_scraps = bytearray(self._body[self._edges[first] : self._edges[end]]), 0
        # From the back, so that no change moves the place of another.
        for event in sorted(events, key=lambda each: (each.kind != "cut file", -each.at_s)):
            until = min(len(body), edges[self._last_record_before(event) + 1 - first])
            if event.kind == "huge line":
                body[until:until] = b"x" * event.size + b"\n"
                most_scraps += 2
            elif event.kind in ("NULs", "cut file"):
                until = len(body) if event.kind == "cut file" else until
                start = max(0, until - event.size)
                body[start:until] = bytes(until - start) if event.kind == "NULs" else b""
                # NULs take a line's end with them, and so spoil the next line too.
                is_whole &= (edges[1:] <= start) | (edges[:-1] >= until + self._story.is_log)
                most_scraps += 2 if self._story.is_log else 2 + event.size // _SMALLEST_RECORD_BYTES
        piece = Piece(bytes(body), int(is_whole.sum()), most_scraps, self._written_s[first:end], events)
        for event in events:
            if event.kind == "overlap" and is_whole[-event.size :].all():
                piece.tail_records = min(event.size, end - first)
                piece.tail = self._body[self._edges[end - piece.tail_records] : self._edges[end]]
        return piece
