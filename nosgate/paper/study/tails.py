"""Which kind of flow waits longest, in a fair queue and in a plain one."""

import polars as pl

from nosgate.basics.clock import WINDOW_US
from nosgate.paper.stages.replay import Replay, replayed_packets
from nosgate.paper.stages.world import world_and_traffic
from nosgate.stages.stage import Work


def build_tails(work: Work) -> None:
    flows = world_and_traffic(work)[1].flows
    process = pl.Series([flow.spec.process for flow in flows], dtype=pl.Categorical)
    parts = []
    for periods, delays in Replay(work, {}).run(replayed_packets(work)):
        arrivals = periods.arrivals
        rows = (arrivals.ts_us >= work.timeline.test_start * WINDOW_US) & ~arrivals.malicious
        own = {"process": process.gather(arrivals.flow_id[rows])}
        parts.append(pl.DataFrame(own | {name: delay_us[rows] / 1000 for name, delay_us in delays.items()}))
    delay = pl.col("delay_ms")
    by_process = (
        pl.concat(parts)
        .unpivot(index="process", variable_name="gating", value_name="delay_ms")
        .drop_nans("delay_ms")
        .with_columns(is_in_tail=delay > delay.quantile(0.999, "linear").over("gating"))
        .group_by("gating", pl.col("process").cast(pl.String))
        .agg(packets=pl.len(), tail_packets=pl.sum("is_in_tail"), p999_ms=delay.quantile(0.999, "linear"))
        .sort("gating", "process")
    )
    with work.writer("tails") as writer:
        for (gating,), own_rows in by_process.group_by("gating", maintain_order=True):
            writer.write(own_rows.to_arrow(), gating=gating)
