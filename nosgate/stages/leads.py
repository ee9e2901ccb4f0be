"""The stage that lists a capture's leads and notices. A site reviews its last days with the same functions."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.basics.ports import COMMON_PORTS
from nosgate.judging import notices
from nosgate.judging.leads import LEAST_STEPS, ranked_leads, step_us_for, talkative_names
from nosgate.stages.allowed import allowance_of
from nosgate.stages.stage import Work
from nosgate.store.files import Document
from nosgate.udfs.evidence import LEAST_HISTORY_S

DEVICE_COLUMNS = ("device_id", "device", "device_ip", "device_name", "makes_calls")


class Period(NamedTuple):
    first_us: int
    learnt_us: int  # from when on something can be called new
    end_us: int


class Review:
    def __init__(self, query: Callable[..., pa.Table], devices: pl.DataFrame, period: Period) -> None:
        """`query` is as `Work.query`, over the tables `progress`, `connections` and `names`."""
        self._query, self._devices, self._period = query, devices, period
        self.minutes = pl.DataFrame(query("select_minutes")).join(devices, "device_id", "left", maintain_order="left")

    def leads(self, spares: Callable[[pl.DataFrame], Array]) -> pl.DataFrame:
        """`spares` tells which rows of `sql/select_habits.sql` are allowed."""
        first_us, learnt_us, end_us = self._period
        given = {"talkative_names": talkative_names(pl.DataFrame(self._query("select_asked_names"))).to_arrow()}
        steps = {"step_us": step_us_for(end_us - first_us), "least_steps": LEAST_STEPS}
        habits = pl.DataFrame(self._query("select_habits", given, **steps, common_ports=COMMON_PORTS))
        old_devices = self.minutes.filter(pl.col("first_sent_us") < learnt_us)["device_id"]
        habits = habits.filter(~spares(habits)).with_columns(
            is_new=(pl.col("first_ever_us") >= learnt_us) & pl.col("device_id").is_in(old_devices.implode()),
            has_company=pl.col("device_id").n_unique() > 1,
        )
        return ranked_leads(habits.join(self._devices, "device_id"))

    def changes(self) -> list[Document]:
        """The notices, other than those of new devices."""
        _, learnt_us, end_us = self._period
        first_callers = pl.DataFrame(self._query("select_first_callers")).join(self._devices, "device")
        return [
            *notices.reachable_devices(first_callers, learnt_us),
            *notices.silences(self.minutes, learnt_us, end_us),
            *notices.outages(self.minutes, end_us),
        ]


def build_leads(work: Work) -> None:
    devices, period = pl.DataFrame(work.read("devices", DEVICE_COLUMNS)), _period(work)
    review, allowance = Review(work.query, devices, period), allowance_of(work)

    def spares(habits: pl.DataFrame) -> Array:
        return allowance.spares(*(habits[name].to_numpy() for name in ("device_id", "last_us", "peer_hi", "peer_lo")))

    work.write("leads", review.leads(spares).to_arrow())
    found = [*notices.new_devices(review.minutes, period.learnt_us), *review.changes()]
    schema = {"kind": pl.String, "start_us": pl.Int64, "end_us": pl.Int64, "device": pl.String, "reason": pl.String}
    listed = pl.DataFrame(found, schema=schema).join(devices, "device", "left").sort("start_us", "kind", "reason")
    work.write("notices", listed.with_row_index("notice_id").to_arrow())


def _period(work: Work) -> Period:
    """After a burn-in of minutes, nothing can be called new."""
    first_window, burn_in_end, _, end_window = work.timeline
    has_learnt = (burn_in_end - first_window) * WINDOW_US >= LEAST_HISTORY_S * SECOND_US
    windows = work.known["first_window"], burn_in_end if has_learnt else end_window, end_window
    return Period(*(window * WINDOW_US for window in windows))
