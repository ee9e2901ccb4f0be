"""The stored results of many runs, pooled for a report."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from nosgate.paper.report.intervals import Estimate, mean, share
from nosgate.store.parquet import read_table
from nosgate.store.partition import Partition
from nosgate.tables import TABLES

RUN = ["world", "seed"]
INCIDENT = [*RUN, "incident_id"]


class Evidence:
    def __init__(self, partitions: Sequence[Partition]) -> None:
        self._partitions = partitions
        self._paths = [partition.published_tables() for partition in partitions]
        self._read: dict[str, pl.DataFrame] = {}

    def __getitem__(self, table: str) -> pl.DataFrame:
        """The rows of every run that has the table."""
        if table not in self._read:
            parts = [
                pl.DataFrame(
                    read_table(paths[table]) if table in paths else TABLES[table].arrow_schema.empty_table()
                ).select(
                    pl.lit(partition.name).alias("world"), pl.lit(partition.seed, pl.Int64).alias("seed"), pl.all()
                )
                for partition, paths in zip(self._partitions, self._paths, strict=True)
            ]
            self._read[table] = pl.concat(parts)
        return self._read[table]

    def outcomes(self, detector: str, quantile: float | None) -> pl.DataFrame:
        """One row for each feasible incident, with what the detector did in each trace."""
        own = self["detections"].filter(pl.col("detector") == detector, pl.col("quantile").eq_missing(quantile))
        own = own.with_columns(alarmed=pl.col("ttd_s").is_not_null(), gated=pl.col("first_gate_us").is_not_null())
        placebo = own.filter(trace="benign").select(*INCIDENT, placebo_alarmed="alarmed", placebo_gated="gated")
        return own.filter(trace="attack").join(placebo, on=INCIDENT, maintain_order="left")

    def rate(self, name: str, detector: str, quantile: float | None) -> Estimate:
        own = self["detection_metrics"].filter(pl.col("detector") == detector, pl.col("quantile").eq_missing(quantile))
        return mean(own[name])

    def tail_change_ms(self, gating: str, population: str, against: str = "none") -> Estimate:
        """The mean over runs of p99.9 under `gating`, less p99.9 under the other."""
        tails = self["queue_metrics"].filter(population=population)
        return mean(tails.filter(gating=gating)["p999_ms"] - tails.filter(gating=against)["p999_ms"])

    def setting(self, key: str) -> list[Any]:
        """Each value that it has in some run."""
        return sorted({(partition.published() or {})["settings"][key] for partition in self._partitions})

    def costs_us(self, detector: str) -> list[float]:
        runs = [partition.published() or {} for partition in self._partitions]
        return [run["stages"]["scores"]["timings"][f"{detector} µs/row"] for run in runs]


def recalls(counts: pl.DataFrame) -> dict[str, Estimate]:
    """From rows of incidents, or of counts with a column `incidents`."""
    total = counts["incidents"].sum() if "incidents" in counts.columns else len(counts)
    names = {"recall": "alarmed", "placebo": "placebo_alarmed", "actionable": "gated", "its placebo": "placebo_gated"}
    return {label: share(counts[name].sum(), total) for label, name in names.items()}  # type: ignore[arg-type]


def recall_cells(counts: pl.DataFrame) -> dict[str, str]:
    return {label: estimate.text() for label, estimate in recalls(counts).items()}
