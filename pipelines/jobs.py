"""One job for each chain."""

import dagster as dg

from nosgate.schema import Kind
from nosgate.stages.graph import STAGES

JOB_NAMES: dict[Kind, str] = {"worlds": "run_world", "corpus": "analyze_capture"}
_DESCRIPTIONS: dict[Kind, str] = {
    "worlds": "A world × seed, from its file to its queue metrics.",
    "corpus": "A capture or flow log, from its files to its alerts and queue metrics.",
}

JOBS = [
    dg.define_asset_job(
        name,
        selection=[dg.AssetKey([kind, table]) for stage in STAGES[kind] for table in stage.makes],
        description=_DESCRIPTIONS[kind],
    )
    for kind, name in JOB_NAMES.items()
]
