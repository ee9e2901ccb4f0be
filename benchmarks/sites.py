"""A site of 50 devices that is fed one file a day for a year."""

import itertools
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import polars as pl

from benchmarks.measure import Row, Timing, command, nosgate, run_once, summed, under, within
from nosgate import analyze, query
from nosgate.basics.addresses import format_addresses
from nosgate.basics.clock import DAY_US
from nosgate.basics.units import format_bytes
from nosgate.paper.households.generate import generate
from nosgate.paper.households.spec import Household
from nosgate.store.upkeep import size_of

_DAYS, _FIRST_DAY_US = 365, 20_000 * DAY_US
DEVICES = {"sensor": 22, "hub": 10, "speaker": 6, "camera": 4, "phone": 5, "laptop": 3}
# The year is this many generated days, over and over. Each round has a scan and a flood, so alerts pile up.
_ROUND_DAYS = 14
_EVENTS: list[dict[str, object]] = [
    {"device": "hub-0", "kind": "fast-scan", "start_h": 100},
    {"device": "hub-1", "kind": "flood", "start_h": 200},
]
# By the second span, the default `site.keep` of 30 days is full. It has the same days of the round as the last.
_FIRST, _FULL, _LAST = range(5), range(38, 43), range(_DAYS - 5, _DAYS)
_COLUMNS = ("ts_us", "src_port", "dst_port", "proto", "size", "dns_query", "dns_answered_name", "dns_addresses")


def generated_days(devices: Mapping[str, int], days: int, events: list[dict[str, object]]) -> list[pl.DataFrame]:
    """Packet tables of a home with so many devices of each kind, each dated from time 0."""
    listed = [{"name": f"{kind}-{n}", "behaviour": kind} for kind, count in devices.items() for n in range(count)]
    spec = {"kind": "household", "hours": 24 * days, "devices": listed, "events": events}
    trace = generate(Household.model_validate(spec), seed=0)[0].filter(pl.col("ts_us") < days * DAY_US)
    ends = {
        f"{end}_ip": format_addresses(*(trace[f"{end}_{half}"].to_numpy() for half in ("hi", "lo")))
        for end in ("src", "dst")
    }
    table = trace.select(*_COLUMNS, **ends, day=pl.col("ts_us") // DAY_US).with_columns(pl.col("ts_us") % DAY_US)
    return table.partition_by("day", include_key=False)


def write_day(days: list[pl.DataFrame], day: int, path: Path) -> Path:
    """After the last of the `days`, they begin again."""
    days[day % len(days)].with_columns(pl.col("ts_us") + _FIRST_DAY_US + day * DAY_US).write_parquet(path)
    return path


def sites(folder: Path) -> Iterator[Row]:
    """The site is copied before each span, so that the three can be timed in turns, on a machine in the same state."""
    days, data = generated_days(DEVICES, _ROUND_DAYS, _EVENTS), folder / "site-data"
    folders = {_FIRST: folder / "site-first", _FULL: folder / "site-full", _LAST: data}
    for day in range(_LAST[0]):
        if day == _FULL[0]:
            shutil.copytree(data, folders[_FULL])
        analyze(path := write_day(days, day, folder / f"day-{day}.parquet"), site="home", data=data)
        path.unlink()
    timings: dict[range, list[Timing]] = {span: [] for span in folders}
    for turn, (span, own) in itertools.product(range(len(_LAST)), folders.items()):
        path = write_day(days, span[turn], folder / f"day-{span[turn]}.parquet")
        timings[span].append(run_once(nosgate("analyze", path, "--site", "home", "--data", own)))

    first, full, last = map(summed, timings.values())
    packets = sum(map(len, days)) // _ROUND_DAYS
    yield within(f"the last imports of a year, {packets:,} packets each", last, "the first", first, 1.5)
    yield within("the same", last, f"those of day {_FULL[0] + 1} to {_FULL[-1] + 1}", full, 1.1)
    for part, name in {"sites": "the site", "dagster": "Dagster's history"}.items():
        early, late = size_of(folders[_FULL] / part), size_of(data / part)
        beside = f"after {_FULL[-1] + 1} days: {format_bytes(early)}"
        yield Row(
            f"{name} after a year",
            format_bytes(late),
            beside,
            f"{late / early:.2f}× the size",
            "≤ 1.1×",
            late <= 1.1 * early,
        )
    [alerts] = query("SELECT count(*) FROM site.alerts", data=data)[0].to_pylist()
    yield under(
        f"status after a year, with {alerts} alerts", command(lambda _: nosgate("status", "--data", data), 5), 1
    )
