"""One job for each chain."""

from typing import Any

import dagster as dg

from nosgate.assets.sites import SITE_ASSET_KEYS
from nosgate.pipelines.add_world import add_world
from nosgate.stages.graph import STAGES
from nosgate.tables.schema import Kind

JOB_NAMES: dict[Kind, str] = {"worlds": "run_world", "corpus": "analyze_capture"}
STUDY_JOB = "study_world"


def _job(name: str, kind: Kind, has_studies: bool, description: str) -> Any:
    stages = [stage for stage in STAGES[kind] if has_studies or not stage.is_study]
    selection = [dg.AssetKey([kind, table]) for stage in stages for table in stage.makes]
    # A job must have no `config`: Dagster would use it in place of the settings that are typed for a backfill.
    return dg.define_asset_job(name, selection=selection, description=description)


CORPUS_JOB = _job(
    JOB_NAMES["corpus"],
    "corpus",
    False,
    "A capture or flow log, from its files to its alerts, with the paper's chain and the queues.",
)
# What `analyze` and the inbox select of it, unless the paper's chain is asked for.
VERDICT_ASSETS = [
    dg.AssetKey(["corpus", table]) for stage in STAGES["corpus"] if stage.gives_verdict for table in stage.makes
]
SITE_JOB = dg.define_asset_job(
    "import_to_site",
    selection=SITE_ASSET_KEYS,
    description="The new files in a site's folder of the inbox, added to that site.",
)
JOBS = [
    _job(JOB_NAMES["worlds"], "worlds", False, "A world × seed, from its file to its queue metrics."),
    _job(STUDY_JOB, "worlds", True, "The same, and then tuning, ablations and the budget sweep."),
    CORPUS_JOB,
    SITE_JOB,
    add_world,
]
