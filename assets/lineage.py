"""Which columns each column comes from."""

import dagster as dg

from nosgate.features import FEATURES
from nosgate.stages.stage import Stage
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind

_FEATURES = " ".join(f"features.{feature.name}" for feature in FEATURES)
_BUDGETS = "budgets.r_min_bytes budgets.epsilon_s budgets.delta_q_s"
_REPLAYED = "packets.ts_us packets.size packets.flow_id packets.malicious gates.start_us gates.end_us flows.link_bps"
_TIMING = "packets.ts_us packets.size packets.flow_id"
# "table" or "table.column" -> the columns that it is computed from. A key that an input has too is copied from there.
_SOURCES = {
    "timeline": "flows.first_us flows.last_us",
    "flows": "input.ts_us input.src_lo input.dst_lo input.src_mac input.dst_mac input.size",
    "budgets": "flows.flow_id timeline.burn_in_end",
    "packets": f"{_BUDGETS} budgets.start_us budgets.end_us input.ts_us input.src_lo input.dst_lo",
    "incidents": f"{_BUDGETS} input.malicious",
    "features": _TIMING,
    "features.share": f"{_TIMING} flows.clique",
    "features.q": f"{_TIMING} flows.link_bps contention.weight",
    "features.dns_churn": "packets.dns_query flows.device",
    "features.dns_q": "packets.dns_query",
    "features.dns_ttl_var": "packets.dns_ttls",
    "features.tls_sni_entropy": "packets.tls_sni",
    "features.tls_cert_valid_days": "packets.tls_cert_days",
    "nos_state": f"{_FEATURES} contention.weight",
    "scores": _FEATURES,
    "thresholds": "scores.score timeline.burn_in_end",
    "alarm_runs": "scores.score thresholds.threshold",
    "findings": f"{_TIMING} packets.dns_query flows.dst_ip flows.dst_port",
    "gates": "alarm_runs.start_window alarm_runs.end_window findings.start_us findings.end_us",
    "alerts": "alarm_runs.start_window findings.opened_us findings.reason",
    "delays": _REPLAYED,
    "delay_tails": _REPLAYED,
    "queue_metrics": "delay_tails.largest_us delay_tails.total_us delay_tails.lost delay_tails.offered",
    "detections": "alarm_runs.start_window findings.start_us gates.start_us incidents.start_us incidents.end_us",
    "detection_metrics": "alarm_runs.start_window gates.start_us incidents.feasible",
}
_KEYS = ("trace", "detector", "quantile", "gating", "population", "flow_id", "window_id", "packet_id", "incident_id")


def column_lineage(kind: Kind, stage: Stage, table: str) -> dg.TableColumnLineage:
    sources = {}
    for name in (column.name for column in TABLES[table].columns):
        is_copied = name in _KEYS or "input" in stage.needs
        copied = [
            f"{needed}.{name}" for needed in stage.needs if is_copied and name in TABLES[needed].arrow_schema.names
        ]
        named = copied[-1:] or _SOURCES.get(f"{table}.{name}", _SOURCES.get(table, "")).split()
        pairs = (source.split(".") for source in named)
        sources[name] = [
            dg.TableColumnDep(dg.AssetKey([kind, of]), column) for of, column in pairs if of in stage.needs
        ]
    return dg.TableColumnLineage(sources)
