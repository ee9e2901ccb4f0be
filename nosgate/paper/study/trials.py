"""Take a variant of a detector through the same thresholds, gates, replay and metrics as a stored run."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import Array, column
from nosgate.paper.detectors.gating import Spans, gates_of
from nosgate.paper.detectors.thresholds import Pools
from nosgate.paper.stages.replay import Replay, gating_of, is_acting, replayed_packets
from nosgate.paper.stages.scoring import Scoring
from nosgate.settings.load import settings_from, values_of
from nosgate.settings.model import Gate, Settings
from nosgate.stages.stage import Work
from nosgate.store.files import Document
from nosgate.tables import TABLES


class Trial(NamedTuple):
    variant: str
    settings: Settings  # with one detector
    alarms: Mapping[str, Spans]  # by trace


def varied(work: Work, detector: str, changes: Mapping[str, Any]) -> Settings:
    return settings_from(values_of(work.settings), changes, {"detectors": detector})


def stored_thresholds(work: Work, detector: str) -> Array:
    return column(work.read("thresholds").filter(is_acting(work, detector)), "threshold")


def stored_alarms(work: Work, detector: str) -> dict[str, Spans]:
    runs = work.read("alarm_runs").filter(is_acting(work, detector))
    return {
        trace: Spans.merged(*(column(own, name) for name in ("flow_id", "start_window", "end_window")))
        for trace in work.traces
        for own in [runs.filter(pc.field("trace") == trace)]
    }


def fresh_alarms(work: Work, settings: Settings) -> dict[str, Spans]:
    """Score both traces with these settings, and calibrate on their burn-in."""
    burn_in_end, quantile = work.timeline.burn_in_end, settings.calibration.quantile
    pools, threshold = Pools(int((1 - quantile) * burn_in_end) + 3), None
    runs: dict[str, list[Spans]] = {trace: [] for trace in work.traces}
    for trace in work.traces:
        for part in Scoring(work, settings).scan(trace, work.timeline.end_window):
            rows = part.rows_before(burn_in_end)
            if threshold is None and rows:
                pools.add(part.flow_id[:rows], part.score[:rows])
            if rows < len(part.score):
                if threshold is None:
                    threshold = pools.limits(quantile, len(work.links.flow_clique), 1, falls_back=False).threshold
                runs[trace].append(part.alarms(threshold, burn_in_end))
    return {trace: Spans.union(parts) for trace, parts in runs.items()}


def gates_in_world(work: Work, alarms: Spans, rule: Gate) -> Spans:
    return gates_of(alarms, np.full(len(alarms.key), work.timeline.end_window), rule)


def decisions(work: Work, trials: Iterable[Trial]) -> dict[str, pa.Table]:
    """The tables that the metrics' queries read, with each trial's place in the list as its detector."""
    rows: dict[str, list[Document]] = {"alarm_runs": [], "gates": [], "operating_points": []}
    for index, trial in enumerate(trials):
        point = {"detector": str(index), "quantile": trial.settings.calibration.quantile}
        rows["operating_points"].append(point)
        for trace, alarms in trial.alarms.items():
            for flow, start, end in np.transpose(alarms).tolist():
                rows["alarm_runs"].append(
                    {"trace": trace, **point, "flow_id": flow, "start_window": start, "end_window": end}
                )
            for flow, start, end in np.transpose(gates_in_world(work, alarms, trial.settings.gate)).tolist():
                owner = {"flow_id": flow, "device_id": work.links.flow_device[flow]}
                rows["gates"].append({"trace": trace, **point, **owner, "start_us": start, "end_us": end})
    return {
        name: pa.Table.from_pylist(own, TABLES[name].arrow_schema if name in TABLES else None)
        for name, own in rows.items()
    } | {"traces": pa.table({"trace": work.traces})}


def write_trials(work: Work, table: str, trials: list[Trial]) -> None:
    given = decisions(work, trials)
    given["detections"] = work.query("select_detections", given)
    attack_gates = given["gates"].filter(pc.field("trace") == "attack")
    gatings = {
        str(index): gating_of(attack_gates.filter(pc.field("detector") == str(index)), work.settings.gate.weight)
        for index in range(len(trials))
    }
    names = {"variant": [trial.variant for trial in trials], "name": [trial.settings.detectors[0] for trial in trials]}
    results = {
        "trials": pa.table({"detector": list(gatings), **names}),
        "detection_metrics": work.query("select_detection_metrics", given, is_dense=True),
        "queue_metrics": Replay(work, gatings).metrics(replayed_packets(work)),
    }
    work.write(table, work.query("select_trials", results))
