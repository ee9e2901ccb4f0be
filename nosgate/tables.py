"""Every table, declared once. Intervals are half-open. A baseline's rows lie before time 0, and no view shows them."""

from nosgate.features import FEATURES
from nosgate.schema import Column, Kind, Table

WORLDS: tuple[Kind, ...] = ("worlds",)
CORPUS: tuple[Kind, ...] = ("corpus",)


def _count(name: str, meaning: str, unit: str = "") -> Column:
    return Column(name, "BIGINT", meaning, unit, low=0)


def _time(name: str, meaning: str) -> Column:
    return Column(name, "BIGINT", meaning, "µs")


def _figure(name: str, meaning: str, unit: str = "", low: float | None = 0, high: float | None = None) -> Column:
    return Column(name, "DOUBLE", meaning, unit, low, high, is_nullable=True)


def _share(name: str, meaning: str) -> tuple[Column, ...]:
    return (
        _figure(name, meaning, high=1),
        _figure(f"{name}_low", "The lower end of its 95% Wilson interval.", high=1),
        _figure(f"{name}_high", "The upper end.", high=1),
    )


def _hidden(name: str, sql_type: str, meaning: str, is_nullable: bool = False) -> Column:
    return Column(name, sql_type, meaning, is_nullable=is_nullable, shown_in=())


TRACE = Column("trace", "VARCHAR", "`attack` or `benign`.", shown_in=WORLDS)
FLOW_ID = _count("flow_id", "The flow, counted from 0.")
WINDOW_ID = Column("window_id", "BIGINT", "The 250 ms window: `ts_us // 250000`.")
PACKET_ID = _count("packet_id", "Rises in packet order: by time, then flow, then input order.")
INCIDENT_ID = _count("incident_id", "The incident, counted from 0.")
DETECTOR = Column("detector", "VARCHAR", "The detector's name.")
QUANTILE = _figure("quantile", "The calibration quantile. Null on a budget of false alerts.", high=1)
DEVICE = Column("device", "VARCHAR", "Its name in a world; its MAC or else its IP address in a capture.")
DEVICE_IP = Column("device_ip", "VARCHAR", "The device's address.")
DEVICE_ID = _hidden("device_id", "INTEGER", "The device's index. In a capture, 0 is no device.")
CLIQUE_ID = _hidden("clique_id", "INTEGER", "The clique's index.")
GATING = Column("gating", "VARCHAR", "`none`, `fifo`, `oracle` or a detector.")
POPULATION = Column("population", "VARCHAR", "`all` packets, or the `collateral` ones, which are not malicious.")
TS = _time("ts_us", "Arrival: since a world's start, or since 1970 in a capture.")
SPAN = (_time("start_us", "Its start."), _time("end_us", "Its end."))
SIZE = _count("size", "The IP packet's length, headers included.", "bytes")
PORTS = (
    Column("src_port", "INTEGER", "0 where there is none.", low=0, high=65_535),
    Column("dst_port", "INTEGER", "Likewise.", low=0, high=65_535),
    Column("proto", "INTEGER", "The IP protocol number.", low=0, high=255),
)
FIVE_TUPLE = (Column("src_ip", "VARCHAR", "The sender."), Column("dst_ip", "VARCHAR", "The receiver."), *PORTS)
HALVES = tuple(_hidden(name, "BIGINT", "Half an address.") for name in ("src_hi", "src_lo", "dst_hi", "dst_lo"))
HANDSHAKES = (
    Column("dns_query", "VARCHAR", "The name asked, on a DNS query.", is_nullable=True),
    Column("dns_ttls", "BIGINT[]", "The TTLs of a DNS response's answers.", "s", is_nullable=True),
    Column("tls_sni", "VARCHAR", "The server name, on the packet that completes a ClientHello.", is_nullable=True),
    _figure("tls_cert_days", "A leaf certificate's validity, on the packet that completes it.", "days"),
)
MALICIOUS = Column("malicious", "BOOLEAN", "The label. No detector reads it.", is_nullable=True)
PACKET_COUNT = _hidden("packet_count", "BIGINT", "Set where the row is a slice of a flow record.", is_nullable=True)
MACS = tuple(Column(f"{end}_mac", "VARCHAR", "Where the input has it.", is_nullable=True) for end in ("src", "dst"))

INGESTED_PACKETS = Table("packets", "One row for each IP packet.", (TS, *FIVE_TUPLE, SIZE, *MACS, *HANDSHAKES))
INGESTED_FLOWS = Table(
    "flow records",
    "One row for a connection's originator, and one for its responder if that sent anything.",
    (*SPAN, *FIVE_TUPLE, _count("packets", "Packets sent."), _count("bytes", "Bytes sent."), *MACS, MALICIOUS),
)

REASON = Column("reason", "VARCHAR", "Why, in a sentence.")
_ABOUT = (
    Column("kind", "VARCHAR", "`flood`, `scan`, `guessing`, `dns`, `upload`, `connections`, `beacon` or `score`."),
    Column("peer_ip", "VARCHAR", "The peer most involved."),
    PORTS[2],
    PORTS[1].but(name="port", meaning="That peer's port."),
    Column("has_baseline", "BOOLEAN", "False if it was judged without one, as abnormal for any home device."),
)
_TAIL_CHANGES = (
    _figure("p999_change_ms", "p99.9 under its gates, less p99.9 without.", "ms", low=None),
    _figure("collateral_change_ms", "The same for benign packets.", "ms", low=None),
)
_TRIAL = (
    Column("variant", "VARCHAR", "What was changed."),
    DETECTOR,
    *(_count(name, "Incidents.") for name in ("incidents", "alarmed", "placebo_alarmed", "gated", "placebo_gated")),
    _figure("false_positive_rate", "As in `detection_metrics`.", high=1),
    _figure("false_gates_per_device_day", "Likewise.", "1/day"),
    *_TAIL_CHANGES,
)

_STORED = (
    Table(
        "input",
        "The input's packets, or its flow records cut into slices, in time order.",
        (
            TS,
            *HALVES,
            *PORTS,
            SIZE,
            _hidden("src_mac", "BIGINT", "0 where there is none."),
            _hidden("dst_mac", "BIGINT", "Likewise."),
            *HANDSHAKES,
            PACKET_COUNT,
            _hidden("record_id", "BIGINT", "The slice's flow record, from 1.", is_nullable=True),
            _hidden("end_us", "BIGINT", "That record's end.", is_nullable=True),
            MALICIOUS,
        ),
        shown_in=(),
    ),
    Table(
        "flows",
        "Directed five-tuples.",
        (
            FLOW_ID,
            *FIVE_TUPLE,
            DEVICE.but(meaning=DEVICE.meaning + " Null with no local end.", is_nullable=True),
            Column("clique", "VARCHAR", "The link that it shares: a number, or `up`, `down` or `lan`."),
            Column("link_bps", "DOUBLE", "That link's rate.", "bit/s", low=1),
            DEVICE_IP.but(is_nullable=True),
            _time("first_us", "Its first packet.").but(shown_in=CORPUS),
            _time("last_us", "Its last packet.").but(shown_in=CORPUS),
            _count("packets", "Its packets.").but(shown_in=CORPUS, is_nullable=True),
            _count("bytes", "Its bytes.", "bytes").but(shown_in=CORPUS, is_nullable=True),
            DEVICE_ID,
            CLIQUE_ID,
            _hidden("is_attack_only", "BOOLEAN", "Set if a household's benign trace lacks it.", is_nullable=True),
            _hidden("live_end", "BIGINT", "The first window in which it is no longer live."),
            *HALVES,
        ),
        shown_rows="first_us >= 0",
    ),
    Table(
        "contention",
        "The non-zero entries of W.",
        (FLOW_ID, _count("neighbour_id", "A flow of the same clique."), Column("weight", "DOUBLE", "wᵢⱼ.", low=0)),
        shown_in=WORLDS,
    ),
    Table(
        "timeline",
        "Where the segments begin, as window ids. One row.",
        (
            Column("first_window", "BIGINT", "The start of burn-in."),
            Column("burn_in_end", "BIGINT", "The start of validation, and of alarms."),
            Column("test_start", "BIGINT", "The start of what the metrics cover. A capture has no validation."),
            Column("end_window", "BIGINT", "The end of the trace."),
        ),
    ),
    Table(
        "budgets",
        "What each attacker was asked to keep to.",
        (
            INCIDENT_ID,
            FLOW_ID,
            *SPAN,
            _count("r_min_bytes", "R_min, the least that it must send.", "bytes"),
            Column("epsilon_s", "DOUBLE", "ε, the most mean distance from the flow's benign gaps.", "s", low=0),
            Column("delta_q_s", "DOUBLE", "δ_q, the most that its clique's mean delay may rise.", "s"),
            Column("load_factor", "DOUBLE", "R_min over the flow's benign bytes.", low=0),
        ),
        shown_in=WORLDS,
    ),
    Table(
        "incidents",
        "In a world, what each attacker achieved, or its best try. In a capture, the labelled spans.",
        (
            INCIDENT_ID,
            FLOW_ID.but(shown_in=WORLDS, is_nullable=True),
            Column("address", "VARCHAR", "The device's address, where a whole device is meant.", is_nullable=True),
            Column("kind", "VARCHAR", "A household's kind of attack.", is_nullable=True, shown_in=WORLDS),
            *SPAN,
            *(
                column.but(shown_in=WORLDS, is_nullable=True)
                for column in (
                    Column("feasible", "BOOLEAN", "Whether it met its budgets. If not, its flow stays benign."),
                    _count("bytes", "What it sent.", "bytes"),
                    _figure("distortion_s", "Its mean distance. Null if no window has two packets.", "s"),
                    _figure("added_delay_s", "The rise in its clique's mean delay.", "s", low=None),
                    _figure("benign_distortion_s", "The same distance for the flow's own burn-in.", "s"),
                    Column("unmet", "VARCHAR", "The budget it failed: `r_min_bytes`, `epsilon_s` or `delta_q_s`."),
                )
            ),
        ),
    ),
    Table(
        "packets",
        "Every packet. A flow log has none.",
        (
            TRACE,
            PACKET_ID,
            TS,
            FLOW_ID,
            SIZE,
            MALICIOUS.but(is_nullable=False),
            *HANDSHAKES,
            DEVICE_ID,
            CLIQUE_ID,
            PACKET_COUNT,
            _hidden("live_until", "BIGINT", "Set on a slice: its flow's last live window.", is_nullable=True),
        ),
        shown_rows="ts_us >= 0 AND packet_count IS NULL",
    ),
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
            _hidden("live_until", "BIGINT", "The flow's last live window, if nothing more comes."),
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
            _hidden("is_baseline", "BOOLEAN", "Whether the flow is the baseline's."),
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
            _count("start_window", "The first alarmed window."),
            _count("end_window", "The window after the last."),
        ),
        shown_in=(),
    ),
    Table(
        "findings",
        "When a device was over a limit of `nos-plus`, and the incident that this was part of.",
        (TRACE, DEVICE_ID, *SPAN, _time("opened_us", "The incident's start."), DEVICE_IP, REASON, *_ABOUT),
        shown_in=(),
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
            _count("alert_id", "Rises with time."),
            _time("start_us", "When the gateway could first have acted."),
            _time("end_us", "Its end."),
            DEVICE,
            DEVICE_IP,
            Column("level", "VARCHAR", "What is gated: a `flow` or the `device`."),
            REASON,
            DETECTOR,
            *_ABOUT,
        ),
        shown_in=CORPUS,
    ),
    Table(
        "delays",
        "Each packet's wait in the attack trace or capture, without gating and with the first detector's.",
        (GATING, PACKET_ID, _figure("delay_us", "From arrival to the start of sending. Null if it was dropped.", "µs")),
        migrations=("*",),  # version 1 had no nulls
    ),
    Table(
        "delay_tails",
        "What the queue metrics need of each replay.",
        (
            GATING,
            POPULATION,
            _count("packets", "Rows of the test segment that were sent."),
            Column("total_us", "DOUBLE", "The sum of their delays.", "µs", low=0),
            Column("largest_us", "DOUBLE[]", "The largest 1% of their delays and two more, falling.", "µs"),
            _count("dropped", "Rows that were dropped."),
            _count(
                "offered",
                "The packets that all those rows stand for. In a very large flow log a row may stand for many.",
            ),
            _count("lost", "Those of them that were not sent."),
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
            _figure("mean_ms", "The mean.", "ms"),
            _figure("p99_ms", "The 99th percentile, interpolated linearly.", "ms"),
            _figure("p999_ms", "The 99.9th.", "ms"),
            Column("is_estimate", "BOOLEAN", "True for a flow log, whose packets are estimated.", shown_in=CORPUS),
            _figure("loss_rate", "The share of packets that were dropped because the buffer was full.", high=1),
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
            _figure("ttd_s", "From the incident's first window to its first alarm. Null if none.", "s"),
            _time("first_gate_us", "The first gate that starts inside it. Null if none.").but(is_nullable=True),
        ),
    ),
    Table(
        "detection_metrics",
        "Detection in the test segment. In a capture, whatever has no label counts as benign.",
        (
            DETECTOR,
            QUANTILE,
            _figure("false_positive_rate", "The alarmed share of benign live flow-windows.", high=1),
            *_share("recall", "The share of feasible incidents with an alarm."),
            *_share("placebo_recall", "The same rule on the benign trace."),
            *_share("actionable_recall", "The share in which a gate starts."),
            *_share("placebo_actionable_recall", "The same rule on the benign trace."),
            _figure("median_ttd_s", "The median time to the first alarm, of the incidents found.", "s"),
            _figure("false_gates_per_device_day", "Gates that start on benign traffic.", "1/day"),
            _count("incidents", "The feasible incidents: recall's denominator."),
        ),
    ),
    Table(
        "tuning",
        "Each detector's grid on the validation segment.",
        (
            DETECTOR,
            Column("setting", "VARCHAR", "The setting that is varied."),
            Column("value", "DOUBLE", "Its value."),
            _figure("sensitivity", "The share of pushed windows that it notices.", high=1),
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
            _figure("quarantine_s", "T_g. Null for the oracle, which has none.", "s"),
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
            _count("packets", "Those that were sent."),
            _count("tail_packets", "Those that waited longer than the p99.9 of all benign packets."),
            _figure("p999_ms", "Their own p99.9.", "ms"),
        ),
        shown_in=(),
    ),
    Table(
        "evasion_search",
        "Each schedule that the search tried against each detector.",
        (
            DETECTOR,
            _count("trial", "Counted from 0."),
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
            _count("benign_bytes", "What the flow usually sends in that time.", "bytes"),
            Column("extra_bytes", "BIGINT", "What it sent beyond that.", "bytes"),
            Column("unmet", "VARCHAR", "As in `incidents`.", is_nullable=True),
            Column("is_gated", "BOOLEAN", "Whether one of its windows opened or renewed a gate."),
            Column("is_placebo_gated", "BOOLEAN", "The same in the benign trace."),
        ),
        shown_in=(),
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
    Table(
        "alarms",
        "The flow-windows that alarmed, idle ones included. Whole devices appear in `gates` and `alerts`.",
        (TRACE, DETECTOR, QUANTILE, WINDOW_ID, FLOW_ID),
        view_of="alarm_runs",
    ),
)
TABLES = {table.name: table for table in _STORED}
