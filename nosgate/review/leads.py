"""Rank the parties that devices keep in touch with. It needs no baseline, so it also finds what was always there.

A lead's score is its persistence, times the logarithm of its calls, times a factor for each of its signs.
"""

from collections.abc import Callable

import polars as pl

from nosgate.basics.addresses import service_text
from nosgate.basics.clock import MINUTE_US, SECOND_US, format_duration
from nosgate.basics.names import shown_name, shown_peer
from nosgate.basics.units import counted, format_bytes
from nosgate.model.leads import FAILURES, QUERIES, UPLOAD
from nosgate.review.suspects import (
    MOST_SUSPECTS_OF_A_DEVICE,
    has_odd_port,
    is_never_looked_up,
    is_regular,
    is_upload,
    with_suspects,
)
from nosgate.rules.language.persistence import persistence
from nosgate.store.files import Document

# A recording is cut into this many steps, within these bounds. A party must have traffic in a few of them.
_STEPS, _SHORTEST_STEP_S, _LONGEST_STEP_S, LEAST_STEPS = 48, 5, 1800, 4
LEAST_CALLS, LEAST_SPAN_US = 50, 30 * MINUTE_US  # or so many calls, over so long
LEAST_UPLOAD_BYTES = 50_000_000  # a form, a mail or a few photos are less
# A party that has stood for so many steps has full persistence, however long the recording is.
_PERSISTENT_STEPS, _PERSISTENT_STEPS_IF_NEW = 24, 8
_MOST_FOR_A_DEVICE = 10  # beside its suspects
_LEAST_SHARE_OF_TOP = 0.1
_SCORE_OF_A_BURST = 2  # failed look-ups and uploads have no persistence to go by
_FACTOR_OF_A_SIGN = 1.6
col = pl.col


def step_us_for(span_us: int) -> int:
    return min(max(span_us // _STEPS, _SHORTEST_STEP_S * SECOND_US), _LONGEST_STEP_S * SECOND_US)


def ranked_leads(habits: pl.DataFrame, is_muted: Callable[[Document], bool]) -> pl.DataFrame:
    """From the rows of `sql/select_habits.sql`, with `device_ip`, `is_new`, and `has_company` if other devices call the Internet."""
    needed_steps = pl.when("is_new").then(_PERSISTENT_STEPS_IF_NEW).otherwise(_PERSISTENT_STEPS)
    steps = pl.max_horizontal("spanned_steps", pl.min_horizontal("device_steps", needed_steps))
    # A connection that stays open counts as half a call in each step.
    score = persistence(col("steps"), steps) * (1 + col("steps") * (col("calls_a_step") + 0.5)).log()
    leads = with_suspects(habits)
    leads = leads.with_columns(
        score=score.fill_null(_SCORE_OF_A_BURST) * pl.lit(_FACTOR_OF_A_SIGN).pow("weight"),
        is_never_looked_up=is_never_looked_up,
        has_odd_port=has_odd_port,
        is_regular=is_regular,
    ).sort("is_suspect", "score", "device_id", "party", descending=[True, True, False, False])
    # An upload that goes on is a habit too, and is told once.
    is_upload_suspect = is_upload & col("is_suspect")
    is_told = ~is_upload & is_upload_suspect.any().over("device_id", "peer_ip")
    leads = leads.filter(~is_told).unique(
        ["device_id", "peer_ip", "peer_name", "proto", "port"], keep="first", maintain_order=True
    )
    # Muted ones must leave room for others.
    takes_room = pl.Series(
        [row["is_suspect"] and not is_muted(row) for row in leads.iter_rows(named=True)], dtype=pl.Boolean
    )
    place = col("takes_room").cum_sum().over("device_id", "is_new", is_upload)
    leads = leads.with_columns(takes_room=takes_room).with_columns(
        is_suspect=col("is_suspect") & (place <= MOST_SUSPECTS_OF_A_DEVICE)
    )
    # Suspects come first, and the list ends where the scores fall off.
    top = col("score").filter(~col("is_suspect")).max().fill_null(0)
    is_worth_a_look = col("score") >= _LEAST_SHARE_OF_TOP * top
    leads = leads.filter(col("is_suspect") | is_worth_a_look).with_columns(
        score=(col("score") + top * col("is_suspect")).round(3)
    )
    leads = leads.sort("score", descending=True, maintain_order=True)
    leads = leads.filter((~col("is_suspect")).cum_sum().over("device_id") <= _MOST_FOR_A_DEVICE).with_row_index(
        "rank", 1
    )
    return leads.with_columns(reason=pl.Series(map(_sentence, leads.iter_rows(named=True)), dtype=pl.String))


def _sentence(lead: Document) -> str:
    name, span = lead["peer_name"], format_duration((lead["last_us"] - lead["began_us"]) / SECOND_US)
    if lead["party"] == FAILURES:
        return f"{lead['device_ip']} asked for {lead['calls']:,} domains that do not exist, such as {shown_name(name)}, in {span}"
    peer = shown_peer(name, lead["peer_ip"])
    peer += _and_others(lead["addresses"] - 1, "address", "addresses")
    if lead["party"].startswith(QUERIES):
        said = f"asked for ever new names under {shown_name(name)}, {lead['calls']:,} times in {span}"
    elif lead["party"].startswith(UPLOAD):
        said = f"uploaded {format_bytes(lead['sent_bytes'])} to {peer} on {service_text(lead['proto'], lead['port'])} in {span}"
    else:
        service = service_text(lead["proto"], lead["port"]) + _and_others(lead["services"] - 1, "port", "ports")
        if 2 * lead["calls"] < lead["steps"]:
            said = f"held a connection open to {peer} on {service} for {span}"
        else:
            said = f"called {peer} on {service}, {counted(lead['calls'], 'time')} in {span}"
    if lead["is_regular"]:
        said += f", about every {format_duration(lead['pause_s'])}"
    remarks = {
        "it never did so while it learnt": lead["is_new"],
        "it never looked that address up": lead["is_never_looked_up"],
        "the port is uncommon": lead["has_odd_port"],
        "nothing ever answered": not lead["is_answered"],
        "no other device does so": lead["has_company"] and not lead["is_on_lan"] and not lead["other_devices"],
    }
    said_too = [remark for remark, applies in remarks.items() if applies] + lead["signs"] * lead["is_suspect"]
    return "; ".join([f"{lead['device_ip']} {said}", *said_too])


def _and_others(count: int, one: str, several: str) -> str:
    return f" and {count:,} other {one if count == 1 else several}" if count else ""
