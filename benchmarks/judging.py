"""Judge packets that are in memory, without a pipeline around them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.clock import SECOND_US, WINDOW_US, burn_in_windows
from nosgate.connections.names import NameBook
from nosgate.connections.packets import ConnectionTracker, with_device_addresses
from nosgate.connections.sightings import sightings_in
from nosgate.judging.choice import device_judges
from nosgate.judging.driver import Driver
from nosgate.judging.interface import Finding, Traffic
from nosgate.settings.load import settings_from
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.tracker import Tracker


def findings_in(trace: pl.DataFrame, given: Mapping[str, Any], cuts: Sequence[float] = ()) -> list[Finding]:
    """`cuts` are the shares of the packets after which a new chunk begins."""
    settings = settings_from({"detectors": "nos-plus"}, given)
    trace = trace.sort("ts_us", maintain_order=True)
    packets = with_device_addresses(*Tracker(()).track(trace.to_arrow()))
    second, first_window = trace["ts_us"].to_numpy() // SECOND_US, trace["ts_us"][0] // WINDOW_US
    driver, connections, names = (
        Driver(device_judges(settings, Allowance(())), settings),
        ConnectionTracker(),
        NameBook(),
    )
    driver.start(first_window, first_window + burn_in_windows(settings.calibration.burn_in, 0))
    edges = np.searchsorted(second, second[[int(cut * (len(second) - 1)) for cut in cuts]])
    findings, first = [], 0
    for stop in sorted({*edges.tolist(), len(second)} - {0}):
        chunk = packets.slice(first, stop - first)
        progress = names.named(connections.progress(chunk), sightings_in(chunk))
        findings += driver.step(Traffic(int(second[stop - 1] + 1) * SECOND_US, progress), lambda *_: np.empty(0, int))
        first = stop
    return findings + driver.finish(Traffic(driver.window * WINDOW_US), trace["ts_us"][-1])
