"""What a stage declares, and what it is given to work with."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import Timeline
from nosgate.model.record import Record
from nosgate.paper.features.group import Links
from nosgate.settings.model import Settings
from nosgate.stages.notes import Notes
from nosgate.stages.reads import Query, Reads
from nosgate.store import database
from nosgate.store.files import Document
from nosgate.store.parquet import TableWriter, read_chunks, read_table, table_of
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
    # With a detector of single flows, it needs and reads these too.
    needs_for_flows: tuple[str, ...] = ()
    reads_for_flows: tuple[str, ...] = ()
    runs_rules: bool = False  # if so, the code of other packages' rules is part of its key

    @property
    def is_study(self) -> bool:
        """Whether it is built only when asked for."""
        return self.group == "study"

    @property
    def gives_verdict(self) -> bool:
        """Whether a capture needs it even without the paper's chain."""
        return self.group == "verdict"


class Fact(NamedTuple):
    """A figure about a table, and the range that it must lie in."""

    table: str
    fact: str
    observed: float
    low: float = 0
    high: float = 0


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
    known: Notes = field(default_factory=Notes)
    notes: Notes = field(default_factory=Notes)
    facts: list[Fact] = field(default_factory=list)  # for its checks, beside those that its tables tell
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.paths = self.reads = Reads(self.paths)
        self._unfinished: set[str] = set()  # a query cannot open these yet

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
        flows, w = self.read("flows", ("device_id", "clique_id")), self.read("contention")
        edges = column(w, "flow_id"), column(w, "neighbour_id"), column(w, "weight")
        return Links(link_bps, column(flows, "device_id"), column(flows, "clique_id"), edges)

    def read(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        return read_table(self.reads.path_to_read(table, columns), columns)

    def chunks(self, table: str, columns: Sequence[str] | None = None, **labels: str) -> Iterator[pa.Table]:
        path = self.reads.path_to_read(table, None if columns is None else (*columns, *labels))
        return read_chunks(path, columns, **labels)

    def rows(self, table: str) -> int:
        return int(pq.read_metadata(self.reads.path_to_read(table, [TABLES[table].columns[0].name])).num_rows)

    def flows_at(self, flow_ids: Array, columns: Sequence[str]) -> pa.Table:
        """These rows of `flows`, in the order given. A long log has too many flows to read them all at once."""
        wanted, places = np.unique(flow_ids, return_inverse=True)
        found, first = [], 0
        for chunk in self.chunks("flows", columns):
            low, high = np.searchsorted(wanted, [first, first + len(chunk)])
            found.append(chunk.take(wanted[low:high] - first))
            first += len(chunk)
        return pa.concat_tables(found).take(places)

    @contextlib.contextmanager
    def writer(self, table: str) -> Iterator[TableWriter]:
        self._unfinished.add(table)
        with TableWriter(self.paths[table], TABLES[table]) as writer:
            yield writer
        self._unfinished.remove(table)
        self.reads.note_written(table)

    def write(self, table: str, data: pa.Table | Mapping[str, Any] | list[Document]) -> None:
        with self.writer(table) as writer:
            writer.write(pa.Table.from_pylist(data) if isinstance(data, list) else data)

    def write_records(self, table: str, records: Sequence[Record]) -> None:
        self.write(table, table_of(records, TABLES[table]))

    def query(self, name: str, given: Mapping[str, pa.Table] | None = None, **parameters: Any) -> pa.Table:
        """Run `sql/<name>.sql` over the tables that exist so far, and over those `given`, which win."""
        text, given = database.query_text(name), given or {}
        stored = {
            table: path
            for table, path in self.reads.unnoted_paths.items()
            if table not in {*given, *self._unfinished} and re.search(rf"\b{table}\b", text) and path.exists()
        }
        schemas = {table: data.schema for table, data in given.items()}
        self.reads.note_query(Query(text, tuple(stored), schemas, parameters))
        with database.connect(self.folder) as connection:
            database.add_stored(connection, stored)
            for table, data in given.items():
                connection.register(table, data)
            connection.execute(database.query_text("create_macros"))
            return connection.execute(text, parameters).to_arrow_table()
