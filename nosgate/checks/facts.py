"""Reduce a stage's tables to exact figures, each with the range that it must lie in.

Great Expectations validates these figures and not the rows: it cannot query DuckDB, and a table can outgrow pandas.
"""

from collections.abc import Iterator
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nosgate.basics.arrays import column
from nosgate.basics.clock import SECOND_US
from nosgate.engine.connections.spreading import MAX_SPAN_US
from nosgate.paper.detectors import judges_devices
from nosgate.stages.stage import Fact, Stage, Work
from nosgate.store import database
from nosgate.tables import TABLES
from nosgate.tables.schema import Column, Table

_SPECTRAL_BAND = 0.01


def facts_of(stage: Stage, work: Work) -> list[Fact]:
    facts = [_schema_fact(TABLES[name], work) for name in stage.makes]
    if any(fact.observed for fact in facts):
        return facts  # the queries below would not even bind
    with database.connect(work.folder) as connection:
        database.add_stored(connection, {name: work.paths[name] for name in stage.makes})
        for name in stage.makes:
            facts += range_facts(TABLES[name], connection)
    query = f"check_{work.partition.kind}_traces" if stage.name == "traces" else f"check_{stage.name}"
    for name, observed in work.query(query, **_parameters(stage, work)).to_pylist()[0].items():
        table, _, fact = name.partition(": ")
        facts.append(Fact(table, fact, float("nan") if observed is None else float(observed)))
    facts += work.facts
    if stage.name == "world" and work.notes.get("is_dense"):
        facts += _spectral_facts(work)
    if stage.name == "traces":
        facts.append(_order_fact(work))
    if stage.name == "traces" and work.is_dense and not any(fact.observed for fact in facts):
        from nosgate.paper.measuring import measure_incidents

        excesses = [measured.excesses() for measured in measure_incidents(work.paths)]
        facts += [Fact("incidents", name, sum(each[name] for each in excesses)) for name in (excesses or [{}])[0]]
    return facts


def _schema_fact(table: Table, work: Work) -> Fact:
    def described(schema: pa.Schema) -> set[tuple[int, str, pa.DataType]]:
        return {(place, field.name, field.type) for place, field in enumerate(schema)}

    differing = described(pq.read_schema(work.paths[table.name])) ^ described(table.arrow_schema)
    return Fact(table.name, "columns that differ from the schema", len(differing))


def _violation(declared: Column) -> str | None:
    name = f'"{declared.name}"'
    tests = [] if declared.is_nullable else [f"{name} IS NULL"]
    tests += [f"NOT isfinite({name})"] if declared.sql_type in ("FLOAT", "DOUBLE") else []
    tests += [f"{name} < {declared.low}"] if declared.low is not None else []
    tests += [f"{name} > {declared.high}"] if declared.high is not None else []
    return " OR ".join(tests) or None


def range_facts(table: Table, connection: duckdb.DuckDBPyConnection) -> Iterator[Fact]:
    tests = {declared.name: test for declared in table.columns if (test := _violation(declared))}
    counts = ", ".join(f"coalesce(count_if({test}), 0)" for test in tests.values())
    [row] = connection.sql(f'SELECT {counts} FROM "{table.name}"').fetchall()
    broken = [Fact(table.name, f"{name} null or out of range", count) for name, count in zip(tests, row, strict=True)]
    # One fact for a sound table, since each costs an expectation.
    yield from [fact for fact in broken if fact.observed] or [Fact(table.name, "values null or out of range", sum(row))]


def _parameters(stage: Stage, work: Work) -> dict[str, Any]:
    settings, known = work.settings, work.known | work.notes
    dense_flows = known.get("dense_flows", 0)
    match stage.name:
        case "input":
            return known["analysed"]
        case "engine":
            return {"longest_record_s": MAX_SPAN_US // SECOND_US * work.is_log + 1}
        case "features":
            return {"dense_flows": dense_flows, "windows": known["end_window"]}
        case "scores":
            return {"detectors": list(settings.detectors)}
        case "thresholds":
            points = len(settings.detectors) * len(settings.calibration.quantiles) + sum(
                map(judges_devices, settings.detectors)
            )
            return {"dense_flows": dense_flows, "operating_points": points}
        case "gates":
            return {"quarantine_us": settings.gate.quarantine_us}
    return {}


def _spectral_facts(work: Work) -> Iterator[Fact]:
    target = work.notes["spectral_radius"]
    clique, w = column(work.read("flows"), "clique_id"), work.read("contention")
    flow, neighbour, weight = (column(w, name) for name in ("flow_id", "neighbour_id", "weight"))
    radii = []
    for members in (np.flatnonzero(clique == index) for index in np.unique(clique)):
        inside = np.isin(flow, members) & np.isin(neighbour, members)
        if len(members) > 1:
            block = np.zeros((len(members), len(members)))
            block[np.searchsorted(members, flow[inside]), np.searchsorted(members, neighbour[inside])] = weight[inside]
            radii.append(float(np.abs(np.linalg.eigvals(np.nan_to_num(block))).max()))
    for name, radius in (("least", min(radii)), ("greatest", max(radii))) if radii else ():
        yield Fact("contention", f"{name} spectral radius", radius, target - _SPECTRAL_BAND, target + _SPECTRAL_BAND)


def _order_fact(work: Work) -> Fact:
    out_of_order = 0
    for trace in work.traces:
        last: list[Any] = [-np.inf] * 3
        for chunk in work.chunks("packets", ("packet_id", "ts_us", "flow_id"), trace=trace):
            values = [column(chunk, name) for name in chunk.schema.names]
            if values[1][0] < 0:  # a baseline
                continue
            id_step, time_step, flow_step = (np.diff(array) for array in values)
            out_of_order += int(
                np.count_nonzero((id_step <= 0) | (time_step < 0) | ((time_step == 0) & (flow_step < 0)))
            )
            out_of_order += values[0][0] <= last[0] or values[1][0] <= last[1]
            last = [array[-1] for array in values]
    return Fact("packets", "packets out of order", int(out_of_order))
