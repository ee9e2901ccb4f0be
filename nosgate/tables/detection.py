"""From features to gates."""

from nosgate.paper.features import FEATURES
from nosgate.tables.columns import (
    CLIQUE_ID,
    DETECTOR,
    DEVICE,
    DEVICE_ID,
    FLOW_ID,
    QUANTILE,
    SPAN,
    TRACE,
    WINDOW_ID,
    count,
    hidden,
)
from nosgate.tables.migrations import MIGRATIONS
from nosgate.tables.schema import Column, Table

DETECTION = (
    Table(
        "features",
        "A world's dense grid, or a capture's windows with packets. Null where a flow log cannot tell.",
        (
            TRACE,
            WINDOW_ID,
            FLOW_ID,
            *(Column(f.name, "FLOAT", f.meaning, f.unit, 0, f.high, "flowlog" not in f.contracts) for f in FEATURES),
            DEVICE_ID,
            CLIQUE_ID,
            hidden("live_until", "BIGINT", "The flow's last live window, if nothing more comes."),
        ),
        shown_rows="window_id >= 0",
    ),
    Table(
        "nos_state",
        "The state of `nos` after each row of `features`.",
        (
            TRACE,
            WINDOW_ID,
            FLOW_ID,
            Column("evidence", "FLOAT", "E, the norm of the z-scores.", low=0),
            Column("v", "FLOAT", "Accumulated evidence."),
            Column("u", "FLOAT", "Recovery."),
        ),
        shown_rows="window_id >= 0",
    ),
    Table(
        "scores",
        "Each detector's score for each row of `features`.",
        (TRACE, DETECTOR, WINDOW_ID, FLOW_ID, Column("score", "FLOAT", "Higher is stranger.")),
        shown_rows="window_id >= 0",
    ),
    Table(
        "thresholds",
        "The score above which a flow alarms. A flow that has no row stays silent.",
        (
            DETECTOR,
            QUANTILE,
            FLOW_ID,
            Column("threshold", "FLOAT", "The ⌈q·n⌉-th smallest of n burn-in scores."),
            Column("pool", "VARCHAR", "Whose scores: the `flow`'s, the `device`'s or the `network`'s."),
            Column("is_exact", "BOOLEAN", "False if the rank lay below the scores kept, so the threshold is higher."),
            hidden("is_baseline", "BOOLEAN", "Whether the flow is the baseline's."),
        ),
        shown_rows="NOT is_baseline",
    ),
    Table(
        "alarm_runs",
        "Runs of consecutive alarms.",
        (
            TRACE,
            DETECTOR,
            QUANTILE,
            FLOW_ID,
            count("start_window", "The first alarmed window."),
            count("end_window", "The window after the last."),
        ),
        shown_in=(),
    ),
    Table(
        "alarms",
        "The flow-windows that alarmed, idle ones included. Whole devices appear in `gates` and `alerts`.",
        (TRACE, DETECTOR, QUANTILE, WINDOW_ID, FLOW_ID),
        view_of="alarm_runs",
    ),
    Table(
        "findings",
        "When a device was over a limit of a rule.",
        (TRACE, DETECTOR, DEVICE, *SPAN),
        shown_in=(),
        migrations=MIGRATIONS["findings"],
    ),
    Table(
        "gates",
        "When a flow or device has the low weight.",
        (
            TRACE,
            DETECTOR,
            QUANTILE,
            DEVICE,
            FLOW_ID.but(meaning="Null when the whole device is gated.", is_nullable=True),
            *SPAN,
            DEVICE_ID,
        ),
    ),
)
