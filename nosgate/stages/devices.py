"""The stage that lists a capture's devices, as the tracker told them apart, with their names and vendors."""

import numpy as np
import polars as pl

from nosgate.basics.clock import SECOND_US, WINDOW_S, WINDOW_US, format_duration
from nosgate.judging.gaps import Gaps
from nosgate.stages.stage import Work
from nosgate.tracking.vendors import vendor_of
from nosgate.udfs.evidence import LEAST_HISTORY_S

_ALL_FELL_SILENT = "no device sent anything after it had learnt"


def build_devices(work: Work) -> None:
    minutes = pl.DataFrame(work.query("select_minutes"))
    activity = minutes.group_by("device_id").agg(pl.max("last_sent_us"), makes_calls=pl.sum("calls") > 0)
    devices = pl.DataFrame(work.query("select_identities")).join(activity, "device_id", "left", maintain_order="left")
    devices = devices.with_columns(
        pl.col("makes_calls").fill_null(False),
        pl.col("last_sent_us").fill_null(pl.col("first_us")).clip("first_us", "last_us"),
        vendor=pl.Series(map(vendor_of, devices["own_mac"]), dtype=pl.String),
    )
    devices = _with_judged_time(work, devices, Gaps(minutes))
    if "learning_devices" in work.known:
        _note_whether_any_was_judged(work, devices, minutes)
    elif work.known.get("is_calibrated"):
        work.notes["why_none_was_judged"] = _ALL_FELL_SILENT
    work.write("devices", devices.to_arrow())


def _with_judged_time(work: Work, devices: pl.DataFrame, gaps: Gaps) -> pl.DataFrame:
    device_ids, first_us, last_us = (devices[name].to_numpy() for name in ("device_id", "first_us", "last_sent_us"))
    noted = work.known.get("judged_from_us")
    if noted is None:  # only detectors of flows ran, which judge all devices alike
        burn_in_end_us = work.timeline.burn_in_end * WINDOW_US
        noted = dict.fromkeys(map(str, device_ids), burn_in_end_us) if work.known.get("is_calibrated") else {}
    from_us = np.array(
        [noted.get(str(each), end_us) for each, end_us in zip(device_ids, last_us, strict=True)], np.int64
    )
    is_seen = devices["makes_calls"].to_numpy() | (
        "judged_from_us" not in work.known
    )  # rules see only a device's calls
    recorded_us = gaps.recorded_us(np.clip(from_us, first_us, last_us), last_us)
    devices = devices.with_columns(judged_s=recorded_us / SECOND_US * is_seen, judged_from_us=from_us)
    return devices.with_columns(pl.when(pl.col("judged_s") > 0).then("judged_from_us"))


def _note_whether_any_was_judged(work: Work, devices: pl.DataFrame, minutes: pl.DataFrame) -> None:
    work.notes["has_history"] = bool((devices["judged_s"] > 0).any())
    watched = devices.filter(~pl.col("device").is_in(work.known["allowed_devices"]))
    if work.notes["has_history"] or watched.is_empty():
        return
    callers = watched.filter("makes_calls")
    if callers.is_empty():
        work.notes["why_none_was_judged"] = "no local device makes a call of its own, and only such calls are judged"
        return
    cause, advice = _shortfall(work, callers, minutes)
    work.notes["why_none_was_judged"] = cause
    work.warnings.append(
        f"{advice} So only what is abnormal for any home device (scans, floods, password guessing, DNS tunnels) could raise "
        "an alert. To judge all of it against the devices' own habits, give other, benign files of theirs with --baseline."
    )


def _shortfall(work: Work, callers: pl.DataFrame, minutes: pl.DataFrame) -> tuple[str, str]:
    """Why none of these devices was judged against its own history: for the verdict, and at more length."""
    first_window, burn_in_end, _, end_window = work.timeline
    least = format_duration(LEAST_HISTORY_S)
    if first_window < 0:
        if callers["device_id"].is_in(minutes.filter(pl.col("minute") < 0)["device_id"].implode()).any():
            return (
                "the baseline is too short to calibrate",
                f"Too short to calibrate: a device needs {least} in the baseline.",
            )
        cause = "none of the devices is in the baseline"
        return (
            cause,
            "None of the devices is in the baseline under the same MAC address, or in a log the same IP address.",
        )
    span_s, learnt_s = ((end - first_window) * WINDOW_S for end in (end_window, burn_in_end))
    if span_s <= max(learnt_s, LEAST_HISTORY_S):
        return "the input is too short to calibrate", (
            f"Too short to calibrate: it lasts {format_duration(span_s)} with a burn-in of {format_duration(learnt_s)}, "
            f"and a device needs at least {least} of burn-in and traffic after it."
        )
    if callers["device"].is_in(work.known["learning_devices"]).all():
        cause = "the devices appear too late to learn their habits"
        return cause, "Every device appears so late that it is still learning when the input ends."
    return (
        _ALL_FELL_SILENT,
        "The devices that had learnt sent nothing afterwards. A shorter calibration.burn_in may help.",
    )
