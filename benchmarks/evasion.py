"""How much an attacker who knows the rules can upload from a real device in a day, without an alert."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.measure import Row
from benchmarks.overlays import is_alerted
from benchmarks.recordings import Recording, number_of, recording_of
from benchmarks.samples import BENIGN
from nosgate.basics.clock import DAY_US, SECOND_US
from nosgate.basics.units import format_bytes
from nosgate.engine.judging.driver import Driver

_UPLINK_BYTES_A_SECOND = 2.5e6  # the 20 Mb/s that nosgate assumes
_HALVINGS = 8  # of a range of seven decades, which leaves 6%
_ROW_EVERY_S = 5
_STRANGER = number_of("198.18.0.1")


class Rhythm(NamedTuple):
    """It sends for `on_s` at the start of each period."""

    on_s: int
    period_s: int
    says: str


# Each slips between some limits: the floors want every step, `long-upload` a third of the minutes, and `beacon` nearly
# every half hour. The sums over four hours want three of their twelve steps, if the device sends nothing else.
_RHYTHMS = (
    Rhythm(60, 60, "steadily"),
    Rhythm(60, 300, "for one minute in five"),
    Rhythm(300, 1200, "for five minutes in twenty"),
    Rhythm(600, 3600, "for ten minutes an hour"),
    Rhythm(600, 9600, "for ten minutes in 160"),
)


def _upload(like: pl.DataFrame, start_us: int, rhythm: Rhythm, bytes_a_second: float) -> pl.DataFrame:
    """One connection to the peer of the row `like`."""
    seconds = np.arange(0, DAY_US // SECOND_US, _ROW_EVERY_S)
    times_us = start_us + SECOND_US * seconds[seconds % rhythm.period_s < rhythm.on_s]
    size, is_first = round(bytes_a_second * _ROW_EVERY_S), np.arange(len(times_us)) == 0
    return like[np.zeros(len(times_us), int)].with_columns(
        start_us=times_us,
        last_us=times_us,
        is_opening=is_first,
        is_first_answer=is_first,
        is_answered=True,
        sent_bytes=size,
        sent_packets=size // 1400 + 1,
        unanswered_packets=0,
        received_bytes=52,
    )


def _most_bytes(driver: Driver, recording: Recording, like: pl.DataFrame, start_us: int, rhythm: Rhythm) -> int:
    low, high, most = 0.25, _UPLINK_BYTES_A_SECOND, 0
    for halving in range(_HALVINGS + 1):
        rate = float(np.sqrt(low * high)) if halving else high
        upload = _upload(like, start_us, rhythm, rate)
        if is_alerted(driver, recording, like["device_id"][0], start_us, start_us + DAY_US, upload):
            high = rate
            continue
        low, most = rate, int(upload["sent_bytes"].cast(pl.Int64).sum())
        if not halving:
            break
    return most


def evasion(folder: Path) -> Iterator[Row]:
    """On the first day after burn-in, to the device's own cloud and to a new domain."""
    samples = [
        *BENIGN["four devices, a week"],
        *BENIGN["four devices, 20 days"],
        BENIGN["a Windows computer, two days"][1],
    ]
    for recording, address in ((recording_of(sample, folder), each) for sample in samples for each in sample.devices):
        step_us = 1200 * SECOND_US
        start_us = -(-recording.result["burn_in_end_us"] // step_us) * step_us
        driver = next(recording.drivers_at([start_us], {}))
        if is_alerted(driver, recording, recording.device_id(address), start_us, start_us + DAY_US):
            raise RuntimeError(f"{address} raises an alert on that day anyway, so nothing can be measured on it.")
        calls = recording.between(-(2**62), start_us).filter(
            "is_outbound", ~pl.col("is_on_lan"), proto=6, device_id=recording.device_id(address)
        )
        own = calls.filter(pl.col("peer_lo") == calls["peer_lo"].mode().min()).tail(1)
        name = pl.lit("drop.example")
        stranger = own.with_columns(peer_lo=_STRANGER, port=pl.lit(443, pl.Int32), peer_name=name, peer_domain=name)
        best = []
        for like in (stranger, own):
            most, rhythm = max((_most_bytes(driver, recording, like, start_us, each), each) for each in _RHYTHMS)
            best.append(f"{format_bytes(most)}, {rhythm.says}")
        label = f"{address} of the week" if len(recording.sample.devices) > 1 else recording.sample.name
        yield Row(
            f"a day's unreported upload from {label}",
            f"to a new domain: {best[0]}",
            f"to its own cloud: {best[1]}",
            "",
            "",
            None,
        )
