"""The rows of `progress` that a flow log gives."""

from collections.abc import Iterator

import polars as pl

from nosgate.connections.records import connections_of
from nosgate.connections.spreading import progress_of
from nosgate.stages.stage import Work
from nosgate.tracking.tracker import CLIQUES


def progress_of_log(work: Work) -> Iterator[pl.DataFrame]:
    """Chunks of whole seconds in time order, without `trace` and the peer's names. It needs `records` and `flows`."""
    clique = pl.col("clique_id")
    owners = pl.DataFrame(work.read("flows", ("record_id", "device_id", "clique_id", "device_hi", "device_lo"))).select(
        pl.exclude("clique_id"),
        is_from_local=(pl.col("device_id") != 0) & (clique != CLIQUES.index("down")),
        is_to_local=clique != CLIQUES.index("up"),
    )
    records = pl.DataFrame(work.read("records")).join(owners, on="record_id", maintain_order="left")
    return progress_of(*connections_of(records))
