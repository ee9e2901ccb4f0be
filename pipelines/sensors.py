"""Keep Dagster in step with the data folder."""

import dagster as dg

from nosgate.pipelines.partitions import known_keys
from nosgate.store.partition import data_folder


@dg.sensor(minimum_interval_seconds=10, default_status=dg.DefaultSensorStatus.RUNNING)
def register_partitions(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Offers the shipped worlds, every file in `world-files/` and everything stored as partitions."""
    requests = [
        dg.AddDynamicPartitionsRequest(name, new)
        for name, keys in known_keys(data_folder(None)).items()
        if (new := [key for key in keys if not context.instance.has_dynamic_partition(name, key)])
    ]
    return dg.SensorResult(dynamic_partitions_requests=requests, skip_reason=None if requests else "Nothing new.")
