"""Changes that an owner may want to know of, though no device misbehaved.

`minutes` are the rows of `sql/select_minutes.sql`, with their devices' `device` and `device_ip`.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from nosgate.basics.addresses import service_text
from nosgate.basics.clock import DAY_US, HOUR_US, MINUTE_US, SECOND_US, format_duration
from nosgate.model.notices import Notice
from nosgate.model.unjudged import Gap
from nosgate.review.gaps import Gaps
from nosgate.store.files import Document

# A silence or an outage is told only if it is this many times as bad as the device's worst before, since some sleep for
# days, and some servers are flaky.
_TIMES_THE_RECORD = 3
_LEAST_SILENCE_US, _LEAST_PRESENCE_US = 2 * HOUR_US, 6 * HOUR_US
_LEAST_OUTAGE_MINUTES, _LEAST_OUTAGE_TRIES = 5, 10
_MOST_NAMED = 4
_FLAKY_RUNS = 3  # of failures, however short, in the day before
_MOST_PAUSE_MINUTES = 30  # between the tries of one outage
col = pl.col


def _notice(kind: str, start_us: int, device: Document, said: str, end_us: int | None = None) -> Notice:
    reason = f"{device['device_ip']} {said}"
    return Notice(kind=kind, start_us=start_us, end_us=end_us, device=device["device"], reason=reason)


def reachable_devices(first_callers: pl.DataFrame, learnt_us: int) -> Iterator[Notice]:
    for call in first_callers.filter(col("start_us") >= learnt_us).iter_rows(named=True):
        service = service_text(call["proto"], call["port"])
        said = f"has begun to accept connections from the Internet, first from {call['peer_ip']} on {service}"
        yield _notice("reachable", call["start_us"], call, said)


def silences(minutes: pl.DataFrame, known_gaps: list[Gap], learnt_us: int, end_us: int) -> Iterator[Notice]:
    gaps = Gaps(minutes, known_gaps)
    for own in minutes.drop_nulls(["device", "last_sent_us"]).partition_by("device"):
        from_us, to_us = own["last_sent_us"].to_numpy(), np.append(own["first_sent_us"].to_numpy()[1:], end_us)
        lengths_us = gaps.recorded_us(from_us, to_us)
        record_us = np.append(0, np.maximum.accumulate(lengths_us)[:-1])
        is_long = lengths_us >= np.maximum(_LEAST_SILENCE_US, _TIMES_THE_RECORD * record_us)
        is_known = gaps.recorded_us(from_us[:1], from_us) >= _LEAST_PRESENCE_US
        for at in np.flatnonzero(is_long & is_known & (to_us > learnt_us) & (from_us >= 0)).tolist():
            has_ended = at + 1 < len(own)
            length, record = (format_duration(each[at] / SECOND_US) for each in (lengths_us, record_us))
            said = f"{'was' if has_ended else 'has been'} silent for {length}; its longest pause before was {record}"
            yield _notice(
                "silent", int(from_us[at]), own.row(0, named=True), said, int(to_us[at]) if has_ended else None
            )


def _outages_of_devices(minutes: pl.DataFrame) -> pl.DataFrame:
    """Runs of minutes in which a device tried again and again, and heard nothing from the Internet."""
    tries = col("retries") + col("repeated_queries")  # a device that is cut off from DNS makes no calls at all
    is_trying = (col("answers") == 0) & (tries > 0)
    telling = minutes.drop_nulls("device").filter(is_trying | (col("answers") > 0))
    is_break = (col("answers") > 0) | (col("minute").diff().over("device") > _MOST_PAUSE_MINUTES)
    telling = telling.with_columns(run=is_break.fill_null(False))
    telling = telling.with_columns(
        col("run").cum_sum().over("device"), was_online=col("answers").cum_sum().over("device") > 0
    )
    runs = (
        telling.filter(is_trying, "was_online")
        .group_by("device", "device_ip", "run", maintain_order=True)
        .agg(
            start_us=pl.min("first_sent_us"),
            end_us=pl.max("last_sent_us"),
            minutes=pl.len(),
            tries=tries.sum(),
        )
    )
    is_long = (col("minutes") >= _LEAST_OUTAGE_MINUTES) & (col("tries") >= _LEAST_OUTAGE_TRIES)
    is_flaky = col("start_us") - col("start_us").shift(_FLAKY_RUNS).over("device") < DAY_US
    is_as_before = is_flaky.fill_null(False) & (
        col("minutes") < _TIMES_THE_RECORD * col("minutes").cum_max().shift().over("device")
    )
    return runs.filter(is_long, ~is_as_before, col("start_us") >= 0).sort("start_us", "device")


def outages(minutes: pl.DataFrame, end_us: int) -> Iterator[Notice]:
    """Those of several devices that begin together are one, if no other device heard from the Internet meanwhile."""
    runs = _outages_of_devices(minutes)
    is_late = col("start_us").diff() > _MOST_PAUSE_MINUTES * MINUTE_US
    is_apart = is_late | (col("start_us") > col("end_us").cum_max().shift())
    for together in runs.with_columns(group=is_apart.fill_null(False).cum_sum()).partition_by("group"):
        from_us, to_us = (int(np.median(together[name].to_numpy())) for name in ("start_us", "end_us"))
        meanwhile = minutes.filter(col("minute").is_between(from_us // MINUTE_US, to_us // MINUTE_US, "none"))
        addresses = sorted(set(together["device_ip"]))
        if len(addresses) > 1 and meanwhile["answers"].sum() == 0:
            named = ", ".join(addresses) if len(addresses) <= _MOST_NAMED else f"{len(addresses)} devices"
            reason = f"{named} got no answer for {_length(from_us, to_us)}, and nor did any other, so the Internet was probably down"
            yield Notice(kind="outage", start_us=from_us, end_us=_ended_us(to_us, end_us), reason=reason)
            continue
        for run in together.iter_rows(named=True):
            said = (
                f"got no answer from its usual servers for {_length(run['start_us'], run['end_us'])}, and kept trying"
            )
            yield _notice("outage", run["start_us"], run, said, _ended_us(run["end_us"], end_us))


def _length(from_us: int, to_us: int) -> str:
    return format_duration((to_us - from_us) / SECOND_US)


def _ended_us(last_try_us: int, end_us: int) -> int | None:
    return last_try_us if end_us - last_try_us > _LEAST_OUTAGE_MINUTES * MINUTE_US else None
