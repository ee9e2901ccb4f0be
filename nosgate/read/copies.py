"""Which packets of an input were recorded twice: within one capture, or by files that overlap."""

from collections import deque
from typing import NamedTuple

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.read.tally import Tally
from nosgate.udfs.copies import LONG_AGO_US, empty_memory, mark_copies
from nosgate.udfs.decode import Packets, Passages

MAX_OVERLAP_PACKETS = 4_000_000  # at 8 bytes each, for the earlier files and again for the present one


class _Chunk(NamedTuple):
    first_us: int
    last_us: int
    stamps: Array  # for each packet, a number that stands for its content and its time


class _LastPackets:
    """The newest chunks, up to `MAX_OVERLAP_PACKETS` packets."""

    def __init__(self) -> None:
        self.chunks: deque[_Chunk] = deque()
        self.forgotten_until_us = LONG_AGO_US
        self._packets = 0

    def add(self, chunk: _Chunk) -> None:
        self.chunks.append(chunk)
        self._packets += len(chunk.stamps)
        while self._packets > MAX_OVERLAP_PACKETS:
            oldest = self.chunks.popleft()
            self._packets -= len(oldest.stamps)
            self.forgotten_until_us = max(self.forgotten_until_us, oldest.last_us)


class Copies:
    def __init__(self, has_several_files: bool = False) -> None:
        self.has_several_files = has_several_files
        self._memory = empty_memory()
        self._earlier_files, self._this_file = _LastPackets(), _LastPackets()

    def start_file(self) -> None:
        earlier, ended, self._this_file = self._earlier_files, self._this_file, _LastPackets()
        earlier.forgotten_until_us = max(earlier.forgotten_until_us, ended.forgotten_until_us)
        for chunk in ended.chunks:
            earlier.add(chunk)

    def among(self, packets: Packets, passages: Passages, tally: Tally) -> Array:
        """Whether each of the next packets is a copy."""
        is_copy = np.zeros(len(packets.ts_us), bool)
        if self.has_several_files:
            chunk = _Chunk(int(packets.ts_us.min()), int(packets.ts_us.max()), passages.digest + packets.ts_us)
            is_copy = self._is_in_earlier_file(chunk)
            self._this_file.add(chunk)
            if chunk.first_us < self._earlier_files.forgotten_until_us:
                tally.warn(
                    f"Some files overlap in time by more than {MAX_OVERLAP_PACKETS:,} packets. If they hold the same "
                    "packets, not all copies were found. Join the files with mergecap first."
                )
        mark_copies(packets, passages, self._memory, is_copy)
        return is_copy

    def _is_in_earlier_file(self, chunk: _Chunk) -> Array:
        same_time = [
            earlier.stamps
            for earlier in self._earlier_files.chunks
            if earlier.first_us <= chunk.last_us and chunk.first_us <= earlier.last_us
        ]
        if not same_time:
            return np.zeros(len(chunk.stamps), bool)
        known = np.sort(np.concatenate(same_time))
        return np.asarray(known.take(np.searchsorted(known, chunk.stamps), mode="clip") == chunk.stamps)
