"""Measure each incident again from the stored packets, by code that the attacker does not use."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.store.files import Document
from nosgate.store.parquet import read_chunks, read_table
from nosgate.udfs.plain_replay import mean_delay_us

# Two exact replays may break a tie of floats differently, which moves a mean by nanoseconds.
TOLERANCES = {"bytes": 0, "distortion_s": 1e-9, "added_delay_s": 2e-8}


class Measured(NamedTuple):
    budget: Document
    incident: Document
    values: dict[str, float | None]

    def excesses(self) -> dict[str, float]:
        """How far each budget is broken, and how far the stored figures are off. All must be 0."""
        values, budget = {name: value or 0 for name, value in self.values.items()}, self.budget
        return {
            "bytes below R_min": max(0, budget["r_min_bytes"] - values["bytes"]),
            "distortion above ε": max(0, values["distortion_s"] - budget["epsilon_s"] - TOLERANCES["distortion_s"]),
            "added delay above δ_q": max(
                0, values["added_delay_s"] - budget["delta_q_s"] - TOLERANCES["added_delay_s"]
            ),
            "stored figures that differ from the packets": sum(
                (self.values[name] is None) != (self.incident[name] is None)
                or abs(values[name] - (self.incident[name] or 0)) > tolerance
                for name, tolerance in TOLERANCES.items()
            ),
        }


def measure_incidents(paths: Mapping[str, Path]) -> Iterator[Measured]:
    """Each feasible incident of a world."""
    flows, budgets, incidents, timeline = (
        read_table(paths[name]).to_pylist() for name in ("flows", "budgets", "incidents", "timeline")
    )
    feasible = [(budget, incident) for budget, incident in zip(budgets, incidents, strict=True) if incident["feasible"]]
    for clique in sorted({flows[budget["flow_id"]]["clique_id"] for budget, _ in feasible}):
        members = [flow["flow_id"] for flow in flows if flow["clique_id"] == clique]
        benign, attack = (_packets(paths["packets"], trace, members) for trace in ("benign", "attack"))
        added_us = _mean_delay_us(attack, members, flows) - _mean_delay_us(benign, members, flows)
        for budget, incident in (pair for pair in feasible if pair[0]["flow_id"] in members):
            own, time = pl.col("flow_id") == budget["flow_id"], pl.col("ts_us")
            sent = attack.filter(own & time.is_between(budget["start_us"], budget["end_us"], closed="left"))
            burn_in = benign.filter(own & (time < timeline[0]["burn_in_end"] * WINDOW_US))
            values = {"bytes": int(sent["size"].sum()), "distortion_s": _distortion_s(sent, burn_in)}
            yield Measured(budget, incident, values | {"added_delay_s": added_us / SECOND_US})


def _packets(path: Path, trace: str, flows: list[int]) -> pl.DataFrame:
    chunks = read_chunks(path, ("ts_us", "flow_id", "size"), trace=trace)
    return pl.concat(pl.DataFrame(chunk).filter(pl.col("flow_id").is_in(flows)) for chunk in chunks)


def _mean_delay_us(packets: pl.DataFrame, members: list[int], flows: list[Document]) -> float:
    ts_us, flow_id, size = (values.to_numpy(writable=True) for values in packets)
    return mean_delay_us(ts_us, size, np.searchsorted(members, flow_id), flows[members[0]]["link_bps"])


def _distortion_s(sent: pl.DataFrame, burn_in: pl.DataFrame) -> float | None:
    from scipy.stats import wasserstein_distance

    def gaps(packets: pl.DataFrame) -> pl.DataFrame:
        window = pl.col("ts_us") // WINDOW_US
        return packets.select(window=window, gap_us=pl.col("ts_us").diff()).filter(pl.col("window").diff() == 0)

    reference = np.sort(gaps(burn_in)["gap_us"].to_numpy()).astype(float)
    windows = gaps(sent).group_by("window", maintain_order=True).agg("gap_us")["gap_us"].to_list()
    return float(np.mean([wasserstein_distance(own, reference) for own in windows])) / SECOND_US if windows else None
