"""From features to alerts."""

from nosgate.features import FEATURES
from nosgate.tables.columns import (
    CLIQUE_ID,
    CORPUS,
    DETECTOR,
    DEVICE,
    DEVICE_ID,
    DEVICE_IP,
    FLOW_ID,
    PORTS,
    QUANTILE,
    SPAN,
    TRACE,
    WINDOW_ID,
    count,
    hidden,
    time,
)
from nosgate.tables.connections import PEER_NAME
from nosgate.tables.schema import Column, Table

REASON = Column("reason", "VARCHAR", "Why, in a sentence that has the totals of the whole incident.")
_ABOUT = (
    Column(
        "kind", "VARCHAR", "`flood`, `scan`, `guessing`, `dns`, `upload`, `connections`, `beacon`, `other` or `score`."
    ),
    Column("peer_ip", "VARCHAR", "The peer most involved."),
    PORTS[2],
    PORTS[1].but(name="port", meaning="That peer's port."),
    Column("has_baseline", "BOOLEAN", "False if it was judged without one, as abnormal for any home device."),
    PEER_NAME.but(meaning="The name that the device knows that peer by."),
    Column("rule", "VARCHAR", "The rule that fired. Null for a flow's score.", is_nullable=True),
    Column("advice", "VARCHAR", "What that rule advises the owner to do.", is_nullable=True),
    time("began_us", "The first traffic of the misbehaviour itself. Null in a run of release 0.1.0.").but(
        is_nullable=True
    ),
    time("last_us", "Its last traffic.").but(is_nullable=True),
    Column("first_reason", "VARCHAR", "The sentence as it stood at `start_us`, which is what `watch` prints."),
    hidden("evidence", "VARCHAR", "JSON: the count against its limit, and whom it was about. Null for a score.", True),
)
_ADDED_IN_VERSION_2 = (
    "*, NULL::VARCHAR AS peer_name, NULL::VARCHAR AS rule, NULL::VARCHAR AS advice, NULL::BIGINT AS began_us, "
    "NULL::BIGINT AS last_us, reason AS first_reason, NULL::VARCHAR AS evidence"
)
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
        "When a device was over a limit of a rule, and the incident that this was part of.",
        (TRACE, DEVICE_ID, *SPAN, time("opened_us", "The incident's start."), DEVICE_IP, REASON, *_ABOUT, DETECTOR),
        shown_in=(),
        migrations=(f"{_ADDED_IN_VERSION_2}, 'nos-plus' AS detector",),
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
    Table(
        "alerts",
        "What an analyst reads.",
        (
            count("alert_id", "Rises with time."),
            time("start_us", "When the gateway could first have acted."),
            time("end_us", "When its last gate ended. Pauses in between were not gated."),
            DEVICE,
            DEVICE_IP,
            Column("level", "VARCHAR", "What is gated: a `flow` or the `device`."),
            REASON,
            DETECTOR,
            *_ABOUT,
            Column("device_name", "VARCHAR", "The name that the device gives itself.", is_nullable=True),
        ),
        shown_in=CORPUS,
        migrations=(f"{_ADDED_IN_VERSION_2}, NULL::VARCHAR AS device_name",),
    ),
)
