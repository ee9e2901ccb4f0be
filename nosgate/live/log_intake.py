"""Hold flow records until the time that they span is settled.

A log lists a connection when it ends, so a later file adds to time that an earlier one seemed to cover. The last hours
are therefore kept as records and only previewed. What lies before them is judged for good, and takes no more records.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column, in_time_order, with_columns
from nosgate.basics.clock import DAY_US, HOUR_US, MINUTE_US, SECOND_US, machine_us
from nosgate.connections.pairing import IDLE_US
from nosgate.connections.records import clues_in, connections_of, talks_in, with_owners
from nosgate.connections.spreading import most_pieces, pieces_wanted, progress_of
from nosgate.live.intake import UNSET_US
from nosgate.readers.copied_rows import with_copies_marked
from nosgate.readers.name_logs import NAME_LOGS, NameLogs

# Few connections last longer, and each import judges this much again.
UNSETTLED_US = 6 * HOUR_US
# How long rows are kept once their time is settled: the records of a connection that is still open, and the look-ups
# that give later calls their names.
_RECORDS_KEPT_US, _NAMES_KEPT_US = DAY_US, 2 * HOUR_US
# A live source reports traffic a minute or so after it happened. Gates and alerts are kept open for so much longer.
REPORTS_LAG_US = 3 * MINUTE_US
_MOST_LIVE_ROWS = 300_000  # beyond these, a live source's time is settled sooner, which bounds its memory
_ENOUGH_TO_AGREE = 20
_HELD_FILE = -1
_NO_ROWS = pa.table({"ts_us": pa.array([], pa.int64())})
col = pl.col


class LogIntake:
    STATE = ("held", "name_rows", "next_id", "settled_us", "named_us", "newest_start_us", "clock_us")

    def __init__(self) -> None:
        self.held = _NO_ROWS  # log rows in time order, with their ids and owners
        self.name_rows = dict.fromkeys(NAME_LOGS, _NO_ROWS)
        self.next_id = 1
        self.settled_us = self.named_us = self.newest_start_us = UNSET_US
        self.clock_us = UNSET_US  # the latest end
        # Until this run has settled some time, old rows are taken for repeats, and not counted as late.
        self.is_live = self._has_settled = False
        self._agreed_us = UNSET_US  # the time that several records have reached
        self.late = 0  # rows that a live source gave after their time had been settled

    def follow_live(self) -> None:
        self.is_live = True

    def add_names(self, logs: NameLogs) -> int:
        """Returns how many of their rows are new."""
        held = sum(map(len, self.name_rows.values()))
        for log, rows in logs.as_read().items():
            recent = pl.DataFrame(rows).filter(col("ts_us") >= self.settled_us)
            both = [pl.DataFrame(self.name_rows[log]), recent] if len(self.name_rows[log]) else [recent]
            self.name_rows[log] = pl.concat(both).unique(maintain_order=True).to_arrow()
        return sum(map(len, self.name_rows.values())) - held

    def unseen(self, rows: pa.Table) -> pa.Table:
        """Of these log rows, in time order, those that are neither held already nor wholly in settled time. They get ids."""
        is_open = column(rows, "end_us") >= self.settled_us
        self.late += int((~is_open).sum()) if self._has_settled else 0
        rows = rows.filter(is_open)
        if not len(rows):
            return rows
        held = [self.held.select(rows.schema.names).cast(rows.schema)] if len(self.held) else []
        both = with_copies_marked(in_time_order(pa.concat_tables([*held, rows])))
        rows = both.filter((column(both, "file_number") != _HELD_FILE) & ~column(both, "is_copy", False))
        first_id, self.next_id = self.next_id, self.next_id + len(rows)
        return with_columns(rows, record_id=first_id + np.arange(len(rows)))

    def hold(self, rows: pa.Table, opened: pa.Table) -> None:
        """Rows from `unseen`, with the flows that a tracker opened for them."""
        owned = with_owners(pl.DataFrame(rows), opened).with_columns(file_number=pl.lit(_HELD_FILE, pl.Int32))
        both = pl.concat([pl.DataFrame(self.held), owned]) if len(self.held) else owned
        self.held = both.sort("ts_us", maintain_order=True).to_arrow()
        self.newest_start_us = max(self.newest_start_us, int(column(rows, "ts_us").max()))
        self.clock_us = max(self.clock_us, int(column(rows, "end_us").max()))
        self._agreed_us = int(both["end_us"].top_k(_ENOUGH_TO_AGREE).to_numpy().min())

    @property
    def present_us(self) -> int:
        """The time that a live source has reached.

        It is capped, so that a few rows with a wrong duration or a time in the future cannot end all gates.
        """
        reached_us = min(self.clock_us, self.newest_start_us + HOUR_US, max(self._agreed_us, machine_us()))
        return reached_us - REPORTS_LAG_US

    def forget(self, device_ids: Array) -> None:
        self.held = self.held.filter(~np.isin(column(self.held, "device_id"), device_ids))

    @property
    def first_us(self) -> int:
        return int(self.held["ts_us"][0].as_py())

    @property
    def due_us(self) -> int:
        """Up to when time can be settled now."""
        due_us = self.newest_start_us - UNSETTLED_US
        if self.is_live and len(self.held) > _MOST_LIVE_ROWS:
            due_us = max(due_us, int(self.held["ts_us"][-_MOST_LIVE_ROWS // 2].as_py()))
        return due_us // SECOND_US * SECOND_US

    def release(self, until_us: int) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Settle the time before that whole second. Gives its `progress` in chunks, each with the names up to its end."""
        logs = NameLogs()
        for log, rows in self.name_rows.items():
            if len(rows):
                logs.add(log, rows)
        records, talks = talks_in(logs.as_records(self.held))
        sightings = logs.sightings()
        piece_limit = most_pieces([pieces_wanted(records)])
        for chunk in progress_of(*connections_of(records, talks, clues_in(talks)), piece_limit):
            progress = chunk.filter(col("start_us").is_between(self.settled_us, until_us, "left"))
            if len(progress):
                end_us = (progress["start_us"][-1] // SECOND_US + 1) * SECOND_US
                yield progress, sightings.filter(col("ts_us").is_between(self.named_us, end_us, "left"))
                self.named_us = end_us
            if chunk["start_us"][-1] >= until_us:
                break
        self.settled_us, self._has_settled = until_us, True
        self._let_go(records)

    def _let_go(self, records: pl.DataFrame) -> None:
        """Drop old rows, but keep the records of connections that may still be open: the first says who called."""
        may_go_on = col("end_us").max().over("connection") >= self.settled_us - IDLE_US
        kept = records.filter(may_go_on, col("end_us") >= self.settled_us - _RECORDS_KEPT_US)
        self.held = self.held.filter(np.isin(column(self.held, "record_id"), kept["record_id"].to_numpy()))
        if self.is_live:
            self.held = self.held.slice(max(0, len(self.held) - _MOST_LIVE_ROWS))
        for log, rows in self.name_rows.items():
            self.name_rows[log] = rows.filter(column(rows, "ts_us") >= self.settled_us - _NAMES_KEPT_US)
