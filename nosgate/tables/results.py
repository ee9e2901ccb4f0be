"""The replay of the queue, and the figures of a run."""

from nosgate.tables.columns import (
    CORPUS,
    DETECTOR,
    GATING,
    INCIDENT_ID,
    PACKET_ID,
    POPULATION,
    QUANTILE,
    TRACE,
    count,
    figure,
    share,
    time,
)
from nosgate.tables.schema import Column, Table

RESULTS = (
    Table(
        "delays",
        "Each packet's wait in the attack trace or capture, without gating and with the first detector's.",
        (GATING, PACKET_ID, figure("delay_us", "From arrival to the start of sending. Null if it was dropped.", "µs")),
        migrations=("*",),  # version 1 had no nulls
    ),
    Table(
        "delay_tails",
        "What the queue metrics need of each replay.",
        (
            GATING,
            POPULATION,
            count("packets", "Rows of the test segment that were sent."),
            Column("total_us", "DOUBLE", "The sum of their delays.", "µs", low=0),
            Column("largest_us", "DOUBLE[]", "The largest 1% of their delays and two more, falling.", "µs"),
            count("dropped", "Rows that were dropped."),
            count(
                "offered",
                "The packets that all those rows stand for. In a very large flow log a row may stand for many.",
            ),
            count("lost", "Those of them that were not sent."),
        ),
        migrations=("*, 0::BIGINT AS dropped, packets AS offered, 0::BIGINT AS lost",),
        shown_in=(),
    ),
    Table(
        "queue_metrics",
        "Queueing delay and loss of the packets that arrive in the test segment. The delays are those of the packets that were sent.",
        (
            GATING,
            POPULATION,
            figure("mean_ms", "The mean.", "ms"),
            figure("p99_ms", "The 99th percentile, interpolated linearly.", "ms"),
            figure("p999_ms", "The 99.9th.", "ms"),
            Column("is_estimate", "BOOLEAN", "True for a flow log, whose packets are estimated.", shown_in=CORPUS),
            figure("loss_rate", "The share of packets that were dropped because the buffer was full.", high=1),
        ),
        migrations=("*, CASE WHEN mean_ms IS NOT NULL THEN 0::DOUBLE END AS loss_rate",),
    ),
    Table(
        "detections",
        "What each detector did during each feasible incident. The `benign` rows are the placebo.",
        (
            TRACE,
            DETECTOR,
            QUANTILE,
            INCIDENT_ID,
            figure("ttd_s", "From the incident's first window to its first alarm. Null if none.", "s"),
            time("first_gate_us", "The first gate that starts inside it. Null if none.").but(is_nullable=True),
        ),
    ),
    Table(
        "detection_metrics",
        "Detection in the test segment. In a capture, whatever has no label counts as benign.",
        (
            DETECTOR,
            QUANTILE,
            figure("false_positive_rate", "The alarmed share of benign live flow-windows.", high=1),
            *share("recall", "The share of feasible incidents with an alarm."),
            *share("placebo_recall", "The same rule on the benign trace."),
            *share("actionable_recall", "The share in which a gate starts."),
            *share("placebo_actionable_recall", "The same rule on the benign trace."),
            figure("median_ttd_s", "The median time to the first alarm, of the incidents found.", "s"),
            figure("false_gates_per_device_day", "Gates that start on benign traffic.", "1/day"),
            count("incidents", "The feasible incidents: recall's denominator."),
        ),
    ),
    Table(
        "settings",
        "The settings that made each stored run, whether they came from the user, the world file or the defaults.",
        (
            Column("key", "VARCHAR", "The setting's name, such as `gate.k`."),
            Column("value", "VARCHAR", "Its value, as `--set` takes it. Null if it is unset.", is_nullable=True),
            Column(
                "is_changed",
                "BOOLEAN",
                "Whether it is not the default. True for any plug-in's, and never for `detectors`.",
            ),
        ),
    ),
)
