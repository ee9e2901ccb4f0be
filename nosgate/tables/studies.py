"""What the studies of `reproduce` find."""

from nosgate.tables.columns import DETECTOR, GATING, INCIDENT_ID, count, figure
from nosgate.tables.schema import Column, Table

_TAIL_CHANGES = (
    figure("p999_change_ms", "p99.9 under its gates, less p99.9 without.", "ms", low=None),
    figure("collateral_change_ms", "The same for benign packets.", "ms", low=None),
)
_TRIAL = (
    Column("variant", "VARCHAR", "What was changed."),
    DETECTOR,
    *(count(name, "Incidents.") for name in ("incidents", "alarmed", "placebo_alarmed", "gated", "placebo_gated")),
    figure("false_positive_rate", "As in `detection_metrics`.", high=1),
    figure("false_gates_per_device_day", "Likewise.", "1/day"),
    *_TAIL_CHANGES,
)

STUDIES = (
    Table(
        "tuning",
        "Each detector's grid on the validation segment.",
        (
            DETECTOR,
            Column("setting", "VARCHAR", "The setting that is varied."),
            Column("value", "DOUBLE", "Its value."),
            figure("sensitivity", "The share of pushed windows that it notices.", high=1),
            Column("is_chosen", "BOOLEAN", "Whether it is the most sensitive."),
        ),
        shown_in=(),
    ),
    Table("tuned", "Each detector on the test segment, by default and as tuned.", _TRIAL, shown_in=()),
    Table("ablations", "Variants of `nos` on the test segment.", _TRIAL, shown_in=()),
    Table(
        "sweep",
        "Each incident under each budget, and what each detector did.",
        (
            Column("proposal", "VARCHAR", "`bursts` or `single`."),
            *(Column(name, "DOUBLE", "As in `budgets`.") for name in ("load_factor", "epsilon_s", "delta_q_s")),
            INCIDENT_ID,
            Column("unmet", "VARCHAR", "As in `incidents`.", is_nullable=True),
            DETECTOR,
            *(
                Column(f"is_{name}", "BOOLEAN", "As in `detections`.")
                for name in ("alarmed", "placebo_alarmed", "gated", "placebo_gated")
            ),
        ),
        shown_in=(),
    ),
    Table(
        "gate_map",
        "What gates do to the delay tail, when every incident has this load and loose budgets.",
        (
            Column("load_factor", "DOUBLE", "As in `budgets`.", low=0),
            GATING,
            figure("quarantine_s", "T_g. Null for the oracle, which has none.", "s"),
            Column("weight", "DOUBLE", "ω₋.", low=0, high=1),
            *_TAIL_CHANGES,
        ),
        shown_in=(),
    ),
    Table(
        "tails",
        "The benign packets of the test segment, by the process of their flow.",
        (
            GATING,
            Column("process", "VARCHAR", "`poisson`, `periodic` or `bursty`."),
            count("packets", "Those that were sent."),
            count("tail_packets", "Those that waited longer than the p99.9 of all benign packets."),
            figure("p999_ms", "Their own p99.9.", "ms"),
        ),
        shown_in=(),
    ),
    Table(
        "evasion_search",
        "Each schedule that the search tried against each detector.",
        (
            DETECTOR,
            count("trial", "Counted from 0."),
            *(
                Column(name, "DOUBLE", "A part of the schedule's shape.", low=0)
                for name in ("load_factor", "enlargement", "regularity", "ramp", "duty", "period_s")
            ),
            Column("extra_share", "DOUBLE", "What it sent beyond the flows' own bytes, over those bytes."),
            Column("has_passed", "BOOLEAN", "Whether it met ε and δ_q and was not gated, in every incident and draw."),
            Column("is_best", "BOOLEAN", "Whether it is the largest that passed."),
        ),
        shown_in=(),
    ),
    Table(
        "evasion_check",
        "Each incident, sending the best find of a search on another seed.",
        (
            DETECTOR,
            Column("scale", "DOUBLE", "Its extra load, as a multiple of the find's.", low=0),
            INCIDENT_ID,
            count("benign_bytes", "What the flow usually sends in that time.", "bytes"),
            Column("extra_bytes", "BIGINT", "What it sent beyond that.", "bytes"),
            Column("unmet", "VARCHAR", "As in `incidents`.", is_nullable=True),
            Column("is_gated", "BOOLEAN", "Whether one of its windows opened or renewed a gate."),
            Column("is_placebo_gated", "BOOLEAN", "The same in the benign trace."),
        ),
        shown_in=(),
    ),
)
