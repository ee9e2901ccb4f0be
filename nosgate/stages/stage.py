"""What a stage declares, and what it is given to work with."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import column
from nosgate.basics.clock import Timeline
from nosgate.features.group import Links
from nosgate.settings.model import Settings
from nosgate.store import database
from nosgate.store.files import Document
from nosgate.store.parquet import TableWriter, read_chunks, read_table
from nosgate.store.partition import Partition
from nosgate.tables import TABLES


@dataclass(frozen=True)
class Stage:
    name: str
    description: str
    builder: str  # the function, as module:name under nosgate; named so that planning imports no kernels
    group: str
    makes: tuple[str, ...]
    needs: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()  # settings, or whole sections of them
    source_parts: tuple[str, ...] = ()
    runs_rules: bool = False  # if so, the code of other packages' rules is part of its key

    @property
    def is_study(self) -> bool:
        """Whether it is built only when asked for."""
        return self.group == "study"


@dataclass
class Work:
    """One stage at work on one partition. It sees only the tables, settings and source that it declared."""

    partition: Partition
    settings: Settings
    source: Document
    paths: Mapping[str, Path]
    folder: Path
    key_of: Callable[[str], str]  # the key of the stage that made a table
    # What the stages above noted, and what this one adds. Both end up in its manifest.
    known: Document = field(default_factory=dict)
    notes: Document = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def traces(self) -> tuple[str, ...]:
        """The trace that is replayed comes last."""
        return ("benign", "attack") if self.partition.kind == "worlds" else ("capture",)

    @property
    def is_dense(self) -> bool:
        """Whether every flow is live in every window, as in the paper's worlds."""
        return bool(self.known.get("is_dense"))

    @property
    def is_log(self) -> bool:
        """Whether the input is a flow log, as the stage `input` found."""
        return bool(self.known.get("is_log"))

    @functools.cached_property
    def timeline(self) -> Timeline:
        return Timeline(**self.read("timeline").to_pylist()[0])

    @functools.cached_property
    def links(self) -> Links:
        link_bps = np.array(self.known["link_bps"], float)
        if not self.is_dense:
            return Links(link_bps)
        flows, w = self.read("flows"), self.read("contention")
        edges = column(w, "flow_id"), column(w, "neighbour_id"), column(w, "weight")
        return Links(link_bps, column(flows, "device_id"), column(flows, "clique_id"), edges)

    def read(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        return read_table(self.paths[table], columns)

    def chunks(self, table: str, columns: Sequence[str] | None = None, **labels: str) -> Iterator[pa.Table]:
        return read_chunks(self.paths[table], columns, **labels)

    def writer(self, table: str) -> TableWriter:
        return TableWriter(self.paths[table], TABLES[table])

    def write(self, table: str, data: pa.Table | Mapping[str, Any] | list[Document]) -> None:
        with self.writer(table) as writer:
            writer.write(pa.Table.from_pylist(data) if isinstance(data, list) else data)

    def query(self, name: str, given: Mapping[str, pa.Table] | None = None, **parameters: Any) -> pa.Table:
        """Run `sql/<name>.sql` over the tables that exist so far, and over those `given`, which win."""
        stored = {table: path for table, path in self.paths.items() if table not in (given or {})}
        with database.connect(self.folder) as connection:
            database.add_stored(connection, {table: path for table, path in stored.items() if path.exists()})
            for table, data in (given or {}).items():
                connection.register(table, data)
            connection.execute(database.query_text("create_macros"))
            return connection.sql(database.query_text(name), params=parameters or None).to_arrow_table()
