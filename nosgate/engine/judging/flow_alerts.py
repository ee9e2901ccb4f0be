"""The alert that a flow's gate raises."""

import polars as pl

from nosgate.basics.addresses import PROTOCOL_NAMES
from nosgate.basics.clock import WINDOW_US
from nosgate.model.alerts import Alert
from nosgate.settings.model import Gate


def flow_alerts(gates: pl.DataFrame, rule: Gate) -> list[Alert]:
    """One for each gate. They have their times, their flows' five-tuples and `device_ip`."""

    def endpoint(end: str) -> pl.Expr:
        address, port = pl.col(f"{end}_ip"), pl.col(f"{end}_port")
        bracketed = pl.when(address.str.contains(":")).then(pl.format("[{}]", address)).otherwise(address)
        return pl.when(port == 0).then(address).otherwise(pl.format("{}:{}", bracketed, port))

    protocol = pl.col("proto").replace_strict(
        PROTOCOL_NAMES, default=pl.format("protocol {}", "proto"), return_dtype=pl.String
    )
    is_sent = pl.col("src_ip") == pl.col("device_ip")
    sentence = f"{{}} flow {{}} > {{}} scored above its threshold in at least {rule.k} of {rule.m} windows"
    rows = gates.with_columns(
        level=pl.lit("flow"),
        kind=pl.lit("score"),
        has_baseline=True,
        # A score knows only windows: those that opened the gate, and the last that kept it open.
        began_us=pl.col("start_us") - rule.m * WINDOW_US,
        last_us=pl.col("end_us") - rule.quarantine_us,
        reason=pl.format(sentence, protocol, endpoint("src"), endpoint("dst")),
        peer_ip=pl.when(is_sent).then("dst_ip").otherwise("src_ip"),
        port=pl.when(is_sent).then("dst_port").otherwise("src_port"),
    )
    return list(
        map(Alert.of, rows.with_columns(first_reason="reason", parties=pl.concat_list("peer_ip")).iter_rows(named=True))
    )
