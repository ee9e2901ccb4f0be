"""Take logs through the first stages and on to `progress`, without Dagster and the rest of `analyze`."""

from pathlib import Path
from typing import NamedTuple

import polars as pl
from nosgate.stages.connections import _progress_of_log
from nosgate.stages.corpus import build_input

from nosgate.basics.addresses import format_addresses
from nosgate.readers.paths import expand
from nosgate.settings.load import settings_from
from nosgate.stages.sources import describe_file
from nosgate.stages.stage import Work
from nosgate.stages.tracking import build_traces
from nosgate.store.partition import Partition

_TABLES = ("input", "records", "names", "flows", "packets", "incidents")


def read_input(folder, files, baseline=(), settings=None):
    """The finished work of the stage `input`, in a new folder inside `folder`."""
    own = Path(folder, f"work-{len(list(Path(folder).glob('work-*')))}")
    own.mkdir()
    source = {"labels": None}
    for part, names in {"files": files, "baseline": baseline}.items():
        members = expand(names) if names else []
        source[part] = [describe_file(file.name) | {"is_from_folder": file.is_from_folder} for file in members]
    paths = {table: own / f"table-{table}.parquet" for table in _TABLES}
    work = Work(Partition(own, "corpus", "log"), settings_from(settings or {}), source, paths, own, str)
    build_input(work)
    return work


class Judged(NamedTuple):
    work: Work
    progress: pl.DataFrame
    connections: pl.DataFrame


def judged(folder, files, baseline=(), settings=None):
    work = read_input(folder, files, baseline, settings)
    build_traces(work)
    progress = pl.concat(_progress_of_log(work))
    ends = {
        end: format_addresses(*progress.select(f"{end}_hi", f"{end}_lo").to_numpy().T) for end in ("device", "peer")
    }
    connections = (
        progress.with_columns(**ends)
        .group_by("connection_id", maintain_order=True)
        .agg(
            pl.col("device", "peer", "proto", "port", "is_outbound", "is_answered", "start_us").first(),
            pl.col("sent_bytes", "received_bytes", "sent_packets", "unanswered_packets").sum(),
        )
    )
    return Judged(work, progress, connections)
