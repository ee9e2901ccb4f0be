"""A public recording, read by the pipeline and kept in memory, so that it can be judged many times."""

import functools
import ipaddress
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from benchmarks.judging import judged, new_driver
from benchmarks.samples import SAMPLES, Sample
from nosgate import analyze
from nosgate.basics.addresses import format_addresses, halves
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.engine.judging.driver import Driver
from nosgate.paper.slices import most_slices, sliced
from nosgate.review.period import Period, Review, new_from_us
from nosgate.store import database
from nosgate.store.partition import Partition
from nosgate.tables import TABLES

BUDGET = "alerts.budget_per_device_day"


def number_of(address: str) -> int:
    """The low half of an IPv4 address."""
    return (halves(address) or (0, 0))[1]


class Recording:
    def __init__(self, sample: Sample, folder: Path) -> None:
        self.sample, self._name = sample, sample.name.replace(",", "")
        self.local = tuple(address for address in sample.devices if ipaddress.ip_address(address).is_global)
        settings = {"calibration.burn_in": sample.burn_in, "network.local": ",".join(self.local)}
        files, baseline = ([SAMPLES / name for name in names] for names in (sample.files, sample.baseline))
        self.result = analyze(files, name=self._name, baseline=baseline, settings=settings, data=folder)
        self._paths = Partition(folder, "corpus", self._name).published_tables()

    def table(self, name: str) -> pl.DataFrame:
        return pl.read_parquet(self._paths[name])

    @functools.cached_property
    def benign(self) -> pl.DataFrame:
        """The rows of `progress`, without those of its implant."""
        return self.progress.filter(~pl.col("peer_lo").is_in(list(map(number_of, self.sample.implants))))

    @functools.cached_property
    def progress(self) -> pl.DataFrame:
        """As a judge is given it."""
        rows = self.table("progress").sort("start_us", maintain_order=True)
        return rows.with_columns(device_id=pl.col("device").rank("dense").cast(pl.Int32))

    @functools.cached_property
    def packets(self) -> pl.DataFrame:
        """Those of a capture, or the slices of a flow log, without a baseline's."""
        rows = self.table("log_rows").to_arrow()
        found = (
            pl.DataFrame(pa.concat_tables(sliced([rows], most_slices([rows])))) if len(rows) else self.table("input")
        )
        blank = pl.DataFrame(TABLES["input"].arrow_schema.empty_table())
        return pl.concat([blank, found], how="diagonal_relaxed").filter(pl.col("ts_us") >= 0)

    @property
    def judged_days(self) -> float:
        return (
            float(
                sum(
                    device["judged_s"]
                    for device in self.result["devices"]
                    if device["device_ip"] in self.sample.devices
                )
            )
            / 86_400
        )

    def naming_the_implant(self, table: str) -> list[dict[str, Any]]:
        """Those of its alerts or leads."""
        return [row for row in self.result[table] if {row["peer_ip"], row["peer_name"]} & set(self.sample.implants)]

    def device_id(self, address: str) -> int:
        return int(self.progress.filter(device_ip=address)["device_id"][-1])

    def between(self, from_us: int, to_us: int) -> pl.DataFrame:
        first, stop = self.benign["start_us"].to_numpy().searchsorted([from_us, to_us])
        return self.benign[first:stop]

    def review(self, rows: pl.DataFrame, end_us: int, attack: pl.DataFrame | None = None) -> Review:
        """Of its rows up to then, with those of an attack. Of these, the ones that have a name were looked up."""
        rows, names = rows.filter(pl.col("start_us") < end_us), self.table("names").filter(pl.col("ts_us") < end_us)
        devices = self.progress.group_by("device_id").agg(pl.last("device", "device_ip"))
        if attack is not None:
            added = attack.filter(pl.col("start_us") < end_us).join(devices, "device_id")
            added = added.with_columns(
                pl.col("connection_id") + self.progress["connection_id"].max() + 1,
                peer_ip=format_addresses(added["peer_hi"].to_numpy(), added["peer_lo"].to_numpy()),
            )
            named = added.drop_nulls("peer_name").select("peer_hi", "peer_lo", name="peer_name", source=pl.lit("dns"))
            rows, names = (pl.concat(both, how="diagonal_relaxed") for both in ((rows, added), (names, named)))
        connection = database.connect()
        for name, table in (("given_rows", rows.drop("device_id")), ("names", names), ("leases", self.table("leases"))):
            connection.register(name, table.to_arrow())
        database.add_views(connection, {"progress": "FROM given_rows"})
        first_us, burn_in_end_us = rows["start_us"][0], self.result["burn_in_end_us"]
        learnt_us = new_from_us(burn_in_end_us, (burn_in_end_us - first_us) / SECOND_US, first_us)
        return Review(connection, devices, Period(max(0, first_us), learnt_us, end_us))

    def driver(self, settings: Mapping[str, Any]) -> Driver:
        return new_driver(
            settings, self.progress["start_us"][0] // WINDOW_US, self.result["burn_in_end_us"] // WINDOW_US
        )

    def drivers_at(self, moments_us: Sequence[int], settings: Mapping[str, Any]) -> Iterator[Driver]:
        """One driver that has judged the benign traffic up to each of these whole seconds in turn. Copy it to try something."""
        driver, from_us = self.driver(settings), self.benign["start_us"][0] - SECOND_US
        for moment_us in moments_us:
            judged(driver, self.between(from_us, moment_us), moment_us)
            from_us = moment_us
            yield driver


@functools.cache
def recording_of(sample: Sample, folder: Path) -> Recording:
    return Recording(sample, folder / "recordings")
