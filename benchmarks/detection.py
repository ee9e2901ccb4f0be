"""What the rules of nos-plus find on public traffic, and how often they are wrong."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

from benchmarks.judging import findings_in
from benchmarks.measure import Row
from benchmarks.samples import COMPUTERS, SAMPLES, WEEK, WEEK_DEVICES
from nosgate import analyze
from nosgate.basics.addresses import halves
from nosgate.basics.clock import DAY_US, SECOND_US
from nosgate.households.attacks import ATTACKS, usual_duration_s
from nosgate.households.overlay import attack_packets, talker_like
from nosgate.readers.files import read_files
from nosgate.readers.paths import InputFile
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input

_DEADLINES_S = {"flood": 10, "fast-scan": 60}
_SEEDS = range(100, 105)  # the rules were developed on seeds below 100


def false_alerts(folder: Path) -> Iterator[Row]:
    def counted(files: Sequence[Path], settings: dict[str, object], own: Sequence[str]) -> tuple[int, float]:
        """Every alert counts, but only the days of the devices that the files are about."""
        result = analyze(files, name="benign", replace=True, settings=settings, data=folder / "detection")
        return len(result["alerts"]), len(own) * max(0, result["end_us"] - result["burn_in_end_us"]) / DAY_US

    def row(work: str, runs: list[tuple[int, float]], most: float | None) -> Row:
        alerts, days = np.sum(runs, axis=0)
        goal, is_met = ("", None) if most is None else (f"≤ {most}", alerts / days <= most)
        return Row(
            work, f"{alerts:.0f} in {days:.1f} device-days", "", f"{alerts / days:.2f} a device-day", goal, is_met
        )

    for burn_in, most in (("24h", 0.1), (0.6, 0.05)):
        yield row(
            f"false alerts on the week, burn-in {burn_in}",
            [counted(WEEK, {"calibration.burn_in": burn_in}, list(WEEK_DEVICES))],
            most,
        )
    yield row(
        "the paper's nos on the week, burn-in 0.6", [counted(WEEK, {"detectors": "nos"}, list(WEEK_DEVICES))], None
    )
    logs = [
        counted([SAMPLES / "benign" / f"{name}.conn.log.labeled"], {"network.local": own}, [own])
        for name, own in COMPUTERS.items()
    ]
    yield row("false alerts on three computers", logs, 0.6)
    short = [
        SAMPLES / name
        for name in ("benign/xiaodu-plug.pcap", "captures/sll-phone.pcap", "captures/ethernet-web-dns.pcap")
    ]
    alerts = sum(counted([path], {}, [])[0] for path in short)
    yield Row("alerts on the plug's hour, a phone and a browser", str(alerts), "", "", "0", alerts == 0)


def attacks(_folder: Path) -> Iterator[Row]:
    """Each kind and form, on each device, at random times after a burn-in of 24 hours."""
    week = pl.DataFrame(pa.concat_tables(read_files([InputFile(str(path)) for path in WEEK], Input(), Tally())))
    week = week.sort("ts_us", maintain_order=True)
    first_us, missed = week["ts_us"][0], defaultdict(list)
    cases = [(name, kind, seed) for name in WEEK_DEVICES for kind in ATTACKS for seed in _SEEDS]
    for is_quiet, least in ((False, 0.95), (True, 0.75)):
        for index, (name, kind, seed) in enumerate(cases):
            address = (halves(WEEK_DEVICES[name]) or (0, 0))[1]
            start_us = first_us + int(np.random.default_rng([seed, index]).uniform(1.1, 6.6) * DAY_US)
            length_s = usual_duration_s(kind, is_quiet)
            attack = attack_packets(
                talker_like(week.filter(src_lo=address), address, 7 * 86_400, seed), kind, start_us, length_s, is_quiet
            )
            deadline_us = start_us + SECOND_US * (length_s if is_quiet else _DEADLINES_S.get(kind, length_s))
            alerts = findings_in(pl.concat([week, attack], how="diagonal"), {"calibration.burn_in": "24h"})
            if not any(
                start_us < alert.start_us <= deadline_us
                and alert.alert
                and alert.alert["device_ip"] == WEEK_DEVICES[name]
                for alert in alerts
            ):
                missed[is_quiet].append(f"{kind} on {name}")
        share = 1 - len(missed[is_quiet]) / len(cases)
        beside = (
            "missed: "
            + ", ".join(f"{missed[is_quiet].count(case)} × {case}" for case in dict.fromkeys(missed[is_quiet]))
            if missed[is_quiet]
            else ""
        )
        yield Row(
            f"{'quiet' if is_quiet else 'loud'} attacks laid over the week",
            f"{len(cases) - len(missed[is_quiet])} of {len(cases)}",
            beside,
            f"{share:.0%}",
            f"≥ {least:.0%}",
            share >= least,
        )
