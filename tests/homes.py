"""Generated devices, and the rules run over their packets without a pipeline."""

import numpy as np
import polars as pl
from crafted import T0_US

from benchmarks.judging import findings_in
from nosgate.basics.addresses import halves
from nosgate.paper.households.generate import generate
from nosgate.paper.households.spec import Household
from nosgate.paper.households.talk import Talker

HOUR_S, HOUR_US, DEVICE = 3600, 3_600_000_000, "192.168.1.10"


def household(events=(), hours=40, behaviour="hub", seed=7, others=()):
    """The events befall the first device, unless they name one of the `others`, which are given as in a world file."""
    spec = {"kind": "household", "hours": hours, "devices": [{"name": "d", "behaviour": behaviour}, *others]}
    return generate(Household(**spec, events=[{"device": "d", **event} for event in events]), seed)[0]


def talker():
    return Talker(
        halves(DEVICE)[1],
        halves("198.51.100.1")[1],
        halves("198.51.100.53")[1],
        np.random.default_rng(0),
        first_port=16_384,
    )


def beside(trace, device):
    return pl.concat([trace, device.packets()], how="diagonal_relaxed").sort("ts_us", maintain_order=True)


def findings(trace, burn_in_h=24, cuts=(), budget=0.03, settings=()):
    given = {"calibration.burn_in": f"{burn_in_h}h", "alerts.budget_per_device_day": budget, **dict(settings)}
    return findings_in(trace, given, cuts)


def alerts(trace, **options):
    return [finding for finding in findings(trace, **options) if finding.alert]


def final_alerts(trace, **options):
    """Each with the totals of its whole incident."""
    found = findings(trace, **options)
    latest = {finding.incident_id: finding.so_far for finding in found}
    return [
        vars(each.alert) | latest[each.incident_id]._asdict() | {"start_us": each.start_us}
        for each in found
        if each.alert
    ]


def write_table(trace, path, has_answers=False):
    addresses = {
        f"{end}_ip": pl.concat_str([pl.col(f"{end}_lo") // 2**shift % 256 for shift in (24, 16, 8, 0)], separator=".")
        for end in ("src", "dst")
    }
    trace.select(
        pl.col("ts_us") + T0_US,
        "src_port",
        "dst_port",
        "proto",
        "size",
        "dns_query",
        *(["dns_answered_name", "dns_addresses"] if has_answers else []),
        **addresses,
    ).write_parquet(path)
    return path
