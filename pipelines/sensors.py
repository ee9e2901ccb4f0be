"""Keep Dagster in step with the data folder."""

import dagster as dg

from nosgate.pipelines.killed_runs import end_killed
from nosgate.pipelines.partitions import known_keys
from nosgate.store.partition import data_folder

# Soon enough for someone who is watching the UI, and a look costs only a few queries.
_LOOK_EVERY_S = 10


@dg.sensor(minimum_interval_seconds=_LOOK_EVERY_S, default_status=dg.DefaultSensorStatus.RUNNING)
def register_partitions(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Offers the shipped worlds, every file in `world-files/` and everything stored as partitions."""
    requests = [
        dg.AddDynamicPartitionsRequest(name, new)
        for name, keys in known_keys(data_folder(None)).items()
        if (new := [key for key in keys if not context.instance.has_dynamic_partition(name, key)])
    ]
    return dg.SensorResult(dynamic_partitions_requests=requests, skip_reason=None if requests else "Nothing new.")


@dg.sensor(minimum_interval_seconds=_LOOK_EVERY_S, default_status=dg.DefaultSensorStatus.RUNNING)
def end_killed_runs(context: dg.SensorEvaluationContext) -> dg.SkipReason:
    """Marks each run whose process is gone as failed, so that it holds up no other."""
    ended = end_killed(context.instance, data_folder(None))
    return dg.SkipReason(f"Ended {', '.join(ended)}." if ended else "No run was killed.")
