"""Turn a flow log of any length into `progress`, with only a part of it in memory at a time.

All records between two addresses go to the same part, because who called can depend on their traffic on any port. So a
part holds whole connections, and a very busy pair makes a large part. The parts are paired one after another, and their
rows are then merged back into time order. The result does not depend on how the log was split.
"""

import math
from collections.abc import Iterable, Iterator

import polars as pl

from nosgate.basics.clock import SECOND_US
from nosgate.connections.records import clues_in, connections_of, talks_in
from nosgate.connections.spreading import most_pieces, pieces_wanted, progress_of
from nosgate.store.shelf import Shelf, Shelved

PART_RECORDS = 300_000  # pairing takes about 600 bytes for each
MERGED_ROWS = 250_000


def progress_of_log(chunks: Iterable[pl.DataFrame], records: int, shelf: Shelf) -> Iterator[pl.DataFrame]:
    """Chunks of whole seconds in time order, from so many records, which come in time order and `with_owners`."""
    parts = _by_addresses(chunks, math.ceil(records / PART_RECORDS), shelf)
    paired, clues = [], []
    for part in parts:
        own_records, talks = talks_in(pl.concat(each.read() for each in part))
        paired.append((shelf.put(own_records), shelf.put(talks)))
        clues.append(clues_in(talks))
    all_clues, batches = pl.concat(clues), []
    piece_limit = most_pieces(pieces_wanted(shelved_records.read()) for shelved_records, _ in paired)
    for shelved_records, shelved_talks in paired:
        connections, own_records = connections_of(shelved_records.read(), shelved_talks.read(), all_clues)
        for rows in progress_of(connections, own_records, piece_limit):
            # The merge holds a batch of every part at once, so more parts need smaller batches.
            for batch in rows.iter_slices(math.ceil(MERGED_ROWS / len(parts))):
                batches.append((batch["start_us"][0] // SECOND_US, shelf.put(batch)))
    return _merged(sorted(batches, key=lambda batch: batch[0]))


def _by_addresses(chunks: Iterable[pl.DataFrame], count: int, shelf: Shelf) -> list[list[Shelved]]:
    sender, receiver = (pl.struct(hi=f"{end}_hi", lo=f"{end}_lo").hash() for end in ("src", "dst"))
    parts: list[list[Shelved]] = [[] for _ in range(count)]
    for chunk in chunks:
        numbered = chunk.with_columns(part=(sender ^ receiver) % count)
        for (number,), rows in numbered.partition_by("part", include_key=False, as_dict=True).items():
            parts[number].append(shelf.put(rows))
    return [part for part in parts if part]


def _merged(batches: list[tuple[int, Shelved]]) -> Iterator[pl.DataFrame]:
    """The batches come in the order of their first seconds, so all rows before a batch's first second are there before it."""
    held: list[pl.DataFrame] = []
    added = 0
    for first_second, batch in batches:
        if added >= MERGED_ROWS:
            rows, added = pl.concat(held), 0
            is_complete = rows["start_us"] < first_second * SECOND_US
            if is_complete.any():
                held = [rows.filter(~is_complete)]
                yield _in_order(rows.filter(is_complete))
        held.append(batch.read())
        added += len(held[-1])
    if held:
        yield _in_order(pl.concat(held))


def _in_order(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.sort("start_us", "connection_id", maintain_order=True)
