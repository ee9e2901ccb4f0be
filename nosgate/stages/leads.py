"""The stage that lists a capture's leads and notices."""

import polars as pl

from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.basics.ports import COMMON_PORTS
from nosgate.judging import notices
from nosgate.judging.leads import LEAST_STEPS, ranked_leads, step_us_for, talkative_names
from nosgate.stages.stage import Work
from nosgate.tracking.allowance import ALLOWANCE_COLUMNS, Allowance
from nosgate.udfs.evidence import LEAST_HISTORY_S


def build_leads(work: Work) -> None:
    devices = pl.DataFrame(work.read("devices", ("device_id", "device", "device_ip", "device_name", "makes_calls")))
    minutes = pl.DataFrame(work.query("select_minutes")).join(devices, "device_id", "left", maintain_order="left")
    work.write("leads", _leads(work, devices, minutes).to_arrow())
    work.write("notices", _notices(work, devices, minutes).to_arrow())


def _learnt_us(work: Work) -> int:
    """From when on something can be called new. After a burn-in of minutes, nothing can."""
    first_window, burn_in_end, _, end_window = work.timeline
    has_learnt = (burn_in_end - first_window) * WINDOW_US >= LEAST_HISTORY_S * SECOND_US
    return (burn_in_end if has_learnt else end_window) * WINDOW_US


def _leads(work: Work, devices: pl.DataFrame, minutes: pl.DataFrame) -> pl.DataFrame:
    talkative = talkative_names(pl.DataFrame(work.query("select_asked_names")))
    step_us = step_us_for((work.timeline.end_window - work.known["first_window"]) * WINDOW_US)
    given = {"talkative_names": talkative.to_arrow()}
    habits = pl.DataFrame(
        work.query("select_habits", given, step_us=step_us, least_steps=LEAST_STEPS, common_ports=COMMON_PORTS)
    )
    allowance = Allowance(work.settings.network.allow)
    allowance.note(work.read("flows", ALLOWANCE_COLUMNS))
    is_spared = allowance.spares(*(habits[name].to_numpy() for name in ("device_id", "last_us", "peer_hi", "peer_lo")))
    old_devices = minutes.filter(pl.col("first_sent_us") < _learnt_us(work))["device_id"]
    habits = habits.filter(~is_spared).with_columns(
        is_new=(pl.col("first_ever_us") >= _learnt_us(work)) & pl.col("device_id").is_in(old_devices.implode()),
        has_company=pl.col("device_id").n_unique() > 1,
    )
    return ranked_leads(habits.join(devices, "device_id"))


def _notices(work: Work, devices: pl.DataFrame, minutes: pl.DataFrame) -> pl.DataFrame:
    learnt_us, end_us = _learnt_us(work), work.timeline.end_window * WINDOW_US
    first_callers = pl.DataFrame(work.query("select_first_callers")).join(devices, "device")
    found = [
        *notices.new_devices(minutes, learnt_us),
        *notices.reachable_devices(first_callers, learnt_us),
        *notices.silences(minutes, learnt_us, end_us),
        *notices.outages(minutes, end_us),
    ]
    schema = {"kind": pl.String, "start_us": pl.Int64, "end_us": pl.Int64, "device": pl.String, "reason": pl.String}
    listed = pl.DataFrame(found, schema=schema).join(devices, "device", "left").sort("start_us", "kind", "reason")
    return listed.with_row_index("notice_id")
