"""Scores to thresholds, and both to alarms."""

import itertools
from collections import defaultdict

import numpy as np
import pyarrow.compute as pc

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import WINDOW_S, WINDOW_US, format_duration
from nosgate.engine.identity.knowledge import NO_DEVICE
from nosgate.paper.detectors import judges_devices
from nosgate.paper.detectors.gating import GrowingUnion
from nosgate.paper.detectors.nos_plus import PEAK_WINDOWS, budget_thresholds
from nosgate.paper.detectors.thresholds import POOL_NAMES, TAIL_SCORES, Pools, scores_needed
from nosgate.paper.stages.scoring import Scoring
from nosgate.read.spool import CHUNK_ROWS
from nosgate.stages.stage import Work

# With a fraction for burn-in, a few busy seconds would otherwise pass for a picture of what is normal.
_LEAST_BURN_IN_S = 60


def build_thresholds(work: Work) -> None:
    calibration, timeline = work.settings.calibration, work.timeline
    burn_in = timeline.burn_in_end - timeline.first_window
    by_flow = (calibration.pool or ("flow" if work.is_dense else "device")) == "flow"
    device, is_judged, is_baseline = _flow_facts(work, by_flow)
    pool_of = np.arange(len(device)) if by_flow else device
    tail_scores = int((1 - calibration.quantiles[0]) * burn_in) + 3 if by_flow else TAIL_SCORES

    pools = {name: Pools(tail_scores) for name in work.settings.detectors}
    is_everyone_judged = is_judged.all()
    for part in Scoring(work, work.settings).every_score(work.traces[0], timeline.burn_in_end):
        rows = slice(part.rows_before(timeline.burn_in_end))
        flow_id, score = part.flow_id[rows], part.score[rows]
        if not is_everyone_judged:
            flow_id, score = flow_id[is_judged[flow_id]], score[is_judged[flow_id]]
        pools[part.detector].add(pool_of[flow_id], score)

    shortfall = (
        None if work.partition.kind == "worlds" else _shortfall(work, int(next(iter(pools.values())).counts.sum()))
    )
    work.notes["is_calibrated"] = shortfall is None
    with work.writer("thresholds") as writer:
        for name, quantile in () if shortfall else itertools.product(pools, calibration.quantiles):
            least = 1 if work.is_dense else scores_needed(quantile)
            limits = pools[name].limits(quantile, int(pool_of.max()) + 1, least, falls_back=not by_flow)
            is_exact = True
            for first in range(0, len(device), CHUNK_ROWS):
                own = slice(first, first + CHUNK_ROWS)
                flow_id = first + np.flatnonzero(is_judged[own] & np.isfinite(limits.threshold[pool_of[own]]))
                pool = pool_of[flow_id]
                rows_out = {
                    "flow_id": flow_id,
                    "threshold": limits.threshold[pool],
                    "pool": pc.take(POOL_NAMES, np.where(limits.is_own[pool], 0 if by_flow else 1, 2)),
                    "is_exact": limits.is_exact[pool],
                    "is_baseline": is_baseline[flow_id],
                }
                writer.write(rows_out, detector=name, quantile=quantile)
                is_exact &= bool(limits.is_exact[pool].all())
            if not is_exact:
                work.warnings.append(
                    f"Some thresholds of {name} at q = {quantile} are higher than the exact quantile, "
                    f"whose rank lies below the {TAIL_SCORES:,} largest scores that a pool keeps."
                )
        for name in filter(judges_devices, pools) if work.is_dense else ():
            writer.write(
                _on_budget(work, name, device),
                detector=name,
                quantile=None,
                pool="network",
                is_exact=True,
                is_baseline=False,
            )
    if shortfall and not all(map(judges_devices, pools)):
        work.warnings.append(shortfall)


def _flow_facts(work: Work, by_flow: bool) -> tuple[Array, Array, Array]:
    """Each flow's device, whether it gets a threshold, and whether it lies in the baseline."""
    facts = []
    for flows in work.chunks("flows", ("device_id", "first_us", "live_end")):
        device, first_us = column(flows, "device_id"), column(flows, "first_us")
        is_judged = np.ones(len(flows), bool) if work.is_dense else device != NO_DEVICE
        if by_flow and not work.is_dense:
            own_burn_in = np.minimum(column(flows, "live_end"), work.timeline.burn_in_end) - first_us // WINDOW_US
            is_judged &= own_burn_in >= scores_needed(work.settings.calibration.quantiles[0])
        facts.append((device, is_judged, first_us < 0))
    device, is_judged, is_baseline = map(np.concatenate, zip(*facts, strict=True))
    return device, is_judged, is_baseline


def _on_budget(work: Work, detector: str, device: Array) -> dict[str, Array]:
    """A threshold for each flow of a paper's world, estimated from its highest scores during burn-in.

    Half of a device's budget of false alerts is split evenly among its flows.
    """
    burn_in_end = work.timeline.burn_in_end
    peaks = np.zeros((-(-burn_in_end // PEAK_WINDOWS), len(device)), np.float32)
    for part in Scoring(work, work.settings).every_score(work.traces[0], burn_in_end):
        if part.detector == detector:
            minute = part.window_id[part.window_id < burn_in_end] // PEAK_WINDOWS
            firsts = np.flatnonzero(np.diff(minute, prepend=-1))
            own = np.maximum.reduceat(part.score.reshape(-1, len(device))[: len(minute)], firsts)
            peaks[minute[firsts]] = np.maximum(peaks[minute[firsts]], own)
    gates_per_flow_day = work.settings.alerts.budget_per_device_day / 2 / np.bincount(device)[device]
    return {"flow_id": np.arange(len(device)), "threshold": budget_thresholds(peaks, gates_per_flow_day)}


def _shortfall(work: Work, scores: int) -> str | None:
    """Why a capture is too short to calibrate, if it is."""
    first_window, burn_in_end, _, end_window = work.timeline
    burn_in, quantile = work.settings.calibration.burn_in, work.settings.calibration.quantile
    has_baseline = first_window < 0
    learnt_s, span_s = (burn_in_end - first_window) * WINDOW_S, (end_window - first_window) * WINDOW_S
    if burn_in_end >= end_window:
        need = f"it lasts {format_duration(span_s)}, and more than the burn-in of {format_duration(learnt_s)} is needed"
    elif isinstance(burn_in, float) and learnt_s < _LEAST_BURN_IN_S and not has_baseline:
        need = (
            f"it lasts {format_duration(span_s)}, and at least {format_duration(_LEAST_BURN_IN_S / burn_in)} is needed"
        )
    elif scores < scores_needed(quantile):
        need = (
            f"burn-in holds {scores:,} scores of local devices, and q = {quantile} needs {scores_needed(quantile):,} "
            f"({format_duration(scores_needed(quantile) * WINDOW_S)} of one live flow)"
        )
    else:
        return None
    return (
        f"Too short to calibrate, so no flow was judged against its device's history: {need}. "
        f"Give {'more' if has_baseline else 'other,'} benign files with --baseline: nosgate then learns from those, "
        "and judges all of this one."
    )


def build_alarms(work: Work) -> None:
    flows = work.rows("flows")
    thresholds: dict[str, dict[float | None, Array]] = defaultdict(
        lambda: defaultdict(lambda: np.full(flows, np.inf, np.float32))
    )
    for chunk in work.chunks("thresholds", ("detector", "quantile", "flow_id", "threshold")):
        of_flow = thresholds[chunk["detector"][0].as_py()][chunk["quantile"][0].as_py()]
        of_flow[column(chunk, "flow_id")] = column(chunk, "threshold")
    with work.writer("alarm_runs") as writer:
        for trace in work.traces if thresholds else ():
            runs: dict[tuple[str, float | None], GrowingUnion] = defaultdict(GrowingUnion)
            for part in Scoring(work, work.settings).every_score(trace, work.timeline.end_window):
                for quantile, threshold in thresholds[part.detector].items():
                    runs[part.detector, quantile].add(part.alarms(threshold, work.timeline.burn_in_end))
            for (name, quantile), union in runs.items():
                columns = dict(zip(("flow_id", "start_window", "end_window"), union.spans(), strict=True))
                writer.write(columns, trace=trace, detector=name, quantile=quantile)
