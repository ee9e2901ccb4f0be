"""Judge traffic that is in memory, without a pipeline around it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.clock import SECOND_US, WINDOW_US, burn_in_windows
from nosgate.engine.connections.names import NameBook
from nosgate.engine.connections.packets import ConnectionTracker, with_device_addresses
from nosgate.engine.connections.seconds import end_of_second_us
from nosgate.engine.connections.sightings import sightings_in
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.tracker import Tracker, uplink_bps
from nosgate.engine.judging.choice import device_judges
from nosgate.engine.judging.driver import Driver
from nosgate.engine.judging.interface import Finding, Traffic
from nosgate.settings.load import settings_from


def new_driver(given: Mapping[str, Any], first_window: int, burn_in_end: int) -> Driver:
    settings = settings_from({"detectors": "nos-plus"}, given)
    driver = Driver(device_judges(settings, Allowance(()), uplink_bps(settings.network)), settings)
    driver.start(first_window, burn_in_end)
    return driver


def judged(driver: Driver, progress: pl.DataFrame, until_us: int | None = None) -> list[Finding]:
    """The rows, and the time up to a whole second after them."""
    until_us = end_of_second_us(progress) if until_us is None else until_us
    return driver.step(Traffic(until_us, progress), lambda *_: np.ones(1, int))


def progress_in(trace: pl.DataFrame, cuts: Sequence[float] = (), local: tuple[str, ...] = ()) -> Iterator[pl.DataFrame]:
    """`cuts` are the shares of the packets after which a new chunk begins."""
    trace = trace.sort("ts_us", maintain_order=True)
    packets, second = (
        with_device_addresses(*Tracker(local, 16).track(trace.to_arrow())),
        trace["ts_us"].to_numpy() // SECOND_US,
    )
    edges = np.searchsorted(second, second[[int(cut * (len(second) - 1)) for cut in cuts]])
    connections, names, first = ConnectionTracker(), NameBook(), 0
    for stop in sorted({*edges.tolist(), len(second)} - {0}):
        chunk, first = packets.slice(first, stop - first), stop
        yield names.named(connections.progress(chunk), sightings_in(chunk))


def findings_in(trace: pl.DataFrame, given: Mapping[str, Any], cuts: Sequence[float] = ()) -> list[Finding]:
    """`alerts.relearn` applies to the first device."""
    first_window, last_us = int(trace["ts_us"].to_numpy().min()) // WINDOW_US, int(trace["ts_us"].to_numpy().max())
    burn_in = burn_in_windows(settings_from(given).calibration.burn_in, 0)
    driver = new_driver(given, first_window, first_window + burn_in)
    findings = [finding for progress in progress_in(trace, cuts) for finding in judged(driver, progress)]
    return findings + driver.finish(Traffic(driver.window * WINDOW_US), last_us)
