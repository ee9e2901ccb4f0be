"""Flows, packets and what was done to them."""

from nosgate.tables.columns import (
    CLIQUE_ID,
    CORPUS,
    DEVICE,
    DEVICE_ID,
    DEVICE_IP,
    FIVE_TUPLE,
    FLOW_ID,
    HALVES,
    HANDSHAKES,
    INCIDENT_ID,
    MALICIOUS,
    PACKET_COUNT,
    PACKET_ID,
    SIZE,
    SPAN,
    TCP_FLAGS,
    TRACE,
    TS,
    WORLDS,
    count,
    figure,
    hidden,
    time,
)
from nosgate.tables.schema import Column, Table

TRAFFIC = (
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
            time("first_us", "Its first packet.").but(shown_in=CORPUS),
            time("last_us", "Its last packet.").but(shown_in=CORPUS),
            count("packets", "Its packets.").but(shown_in=CORPUS, is_nullable=True),
            count("bytes", "Its bytes.", "bytes").but(shown_in=CORPUS, is_nullable=True),
            DEVICE_ID,
            CLIQUE_ID,
            hidden("is_attack_only", "BOOLEAN", "Set if a household's benign trace lacks it.", is_nullable=True),
            hidden("live_end", "BIGINT", "The first window in which it is no longer live."),
            *HALVES,
            hidden(
                "device_hi", "BIGINT", "Half of the device's address. Null in the paper's worlds.", is_nullable=True
            ),
            hidden("device_lo", "BIGINT", "The other half.", is_nullable=True),
            hidden("device_mac", "BIGINT", "The device's MAC, its own or a repeater's, or 0.", is_nullable=True),
            hidden("record_id", "BIGINT", "In a flow log, the record that it stands for.", is_nullable=True),
        ),
        shown_rows="first_us >= 0",
        migrations=(
            "*, NULL::BIGINT AS device_hi, NULL::BIGINT AS device_lo, NULL::BIGINT AS device_mac, NULL::BIGINT AS record_id",
        ),
    ),
    Table(
        "contention",
        "The non-zero entries of W.",
        (FLOW_ID, count("neighbour_id", "A flow of the same clique."), Column("weight", "DOUBLE", "wᵢⱼ.", low=0)),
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
            count("r_min_bytes", "R_min, the least that it must send.", "bytes"),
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
                    count("bytes", "What it sent.", "bytes"),
                    figure("distortion_s", "Its mean distance. Null if no window has two packets.", "s"),
                    figure("added_delay_s", "The rise in its clique's mean delay.", "s", low=None),
                    figure("benign_distortion_s", "The same distance for the flow's own burn-in.", "s"),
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
            TCP_FLAGS,
            PACKET_COUNT,
            hidden("live_until", "BIGINT", "Set on a slice: its flow's last live window.", is_nullable=True),
        ),
        shown_rows="ts_us >= 0 AND packet_count IS NULL",
        migrations=("*, NULL::INTEGER AS tcp_flags",),
    ),
)
