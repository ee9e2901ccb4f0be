"""What the engine gives out. Times are by the traffic's own clock, unless they are marked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from nosgate.model.alerts import Alert
from nosgate.model.devices import Device, Lease

Flow = tuple[str, int, int, str, int]  # source, protocol, its port, destination, its port


class OpenGate(NamedTuple):
    device_id: int
    end_us: int  # by the engine's clock
    flow: Flow | None = None


class Spell(NamedTuple):
    """A row of the table `findings`: a stretch in which a device was over a limit."""

    detector: str
    device: str | None
    start_us: int
    end_us: int


@dataclass
class Decisions:
    alerts: list[Alert] = field(default_factory=list)  # the new ones, as they were at first
    changed: dict[int, Alert] = field(default_factory=dict)  # by `alert_id`: the new and the grown, as they are now
    ended: list[Alert] = field(default_factory=list)
    gates: list[OpenGate] = field(default_factory=list)
    spells: list[Spell] = field(default_factory=list)
    # The rest comes only from an engine that keeps rows.
    progress: list[pl.DataFrame] = field(default_factory=list)  # with `device` and `is_spared`
    sightings: list[pl.DataFrame] = field(default_factory=list)  # rows of the table `names`
    leases: list[Lease] = field(default_factory=list)  # the new and the changed
    forgotten: list[Device] = field(default_factory=list)
    # Called whenever rows have been added. It may take them away, so that a long stretch is never in memory at once.
    spill: Callable[["Decisions"], None] = lambda _: None
