"""What a judge is given, and what it gives back."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.model.alerts import Alert, SoFar


@dataclass(frozen=True)
class Traffic:
    """All that is new before `end_us`, in time order. A part is None where it is empty, or no judge needs it."""

    end_us: int
    progress: pl.DataFrame | None = None  # of whole seconds
    packets: pa.Table | None = None
    opened: pa.Table | None = None  # the flows that those packets opened

    @property
    def times_us(self) -> Array:
        if self.packets is not None:
            return column(self.packets, "ts_us")
        return np.empty(0, np.int64) if self.progress is None else self.progress["start_us"].to_numpy()

    def split(self, moment_us: int) -> "tuple[Traffic, Traffic]":
        """At a whole second."""
        parts = ((self.progress, "start_us"), (self.packets, "ts_us"), (self.opened, "first_us"))
        before, after = zip(*(_halves(rows, time, moment_us) for rows, time in parts), strict=True)
        return Traffic(moment_us, *before), Traffic(self.end_us, *after)


def _halves(rows: pl.DataFrame | pa.Table | None, time: str, moment_us: int) -> tuple[Any, Any]:
    if rows is None:
        return None, None
    cut = int(np.searchsorted(rows[time].to_numpy(), moment_us))
    return rows[:cut] if cut else None, rows[cut:] if cut < len(rows) else None


class Finding(NamedTuple):
    """A device or one of its flows misbehaves from `start_us`, and is taken to until `end_us`. Its quarantine follows.

    One whose two times are equal gates nothing, and only brings its incident's totals up to date.
    """

    detector: str
    device_id: int
    start_us: int
    end_us: int
    alert: Alert | None = None  # only on the first finding of an incident
    flow_id: int | None = None
    flow: tuple[str, int, int, str, int] | None = None  # source, protocol, its port, destination, its port
    incident_id: int | None = None  # a device can have several incidents at once
    so_far: SoFar | None = None
    is_muted: bool = False


class Judge(Protocol):
    """However the traffic is cut into steps, the alerts are the same until a table is full. `STATE` names what must be saved."""

    STATE: tuple[str, ...]
    reads_packets: bool  # if not, it is given only connections, and only whole seconds
    suppressed_alerts: int  # those that it knows `network.allow` to have spared

    def start(self, start_us: int, burn_in_end_us: int) -> None:
        """With a baseline, which is dated before time 0, burn-in ends at 0."""

    def step(self, traffic: Traffic) -> list[Finding]: ...

    def finish(self, rest: Traffic, last_us: int) -> list[Finding]:
        """The input has ended at `last_us`."""

    def skip(self, from_us: int, to_us: int) -> None:
        """The time between did not pass: the clock was wrong, or a baseline has ended."""

    def postpone(self, from_us: int, to_us: int) -> None:
        """Nothing is observed in the time between, which begins now. Whatever still learns goes on for that much longer."""

    def move_burn_in_end(self, end_us: int) -> None:
        """Burn-in is not over yet, and now ends at this time, which lies ahead too."""

    def relearn(self, device_ids: Array) -> None: ...

    def forget(self, device_ids: Array) -> None:
        """These ids go to other devices."""

    def judged_from_us(self, device_ids: Array) -> Array:
        """When each device's learning ended, or will end."""

    def evictions(self) -> dict[str, int]:
        """What was forgotten early to bound the memory, by kind."""

    def evicted_by_table(self) -> list[int]:
        """The same for each of its tables. One record may have an entry in several."""
