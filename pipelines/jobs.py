"""One job for each chain."""

from collections.abc import Iterable
from typing import Any

import dagster as dg

from nosgate.assets.sites import SITE_ASSET_KEYS
from nosgate.pipelines.add_world import add_world
from nosgate.stages.graph import STAGES
from nosgate.stages.stage import Stage
from nosgate.tables.schema import Kind

JOB_NAMES: dict[Kind, str] = {"worlds": "run_world", "corpus": "analyze_capture"}
STUDY_JOB = "study_world"


def assets_of(kind: Kind, stages: Iterable[Stage]) -> list[dg.AssetKey]:
    return [dg.AssetKey([kind, table]) for stage in stages for table in stage.makes]


def _job(name: str, kind: Kind, description: str) -> Any:
    stages = [stage for stage in STAGES[kind] if name == STUDY_JOB or not stage.is_study]
    # A job must have no `config`: Dagster would use it in place of the settings that are typed for a backfill.
    return dg.define_asset_job(name, selection=assets_of(kind, stages), description=description)


CORPUS_JOB = _job(
    JOB_NAMES["corpus"],
    "corpus",
    "A capture or flow log, from its files to its alerts, with the paper's chain and the queues.",
)
# What `analyze` and the inbox select of it, unless the paper's chain is asked for.
VERDICT_ASSETS = assets_of("corpus", (stage for stage in STAGES["corpus"] if stage.gives_verdict))
SITE_JOB = dg.define_asset_job(
    "import_to_site",
    selection=SITE_ASSET_KEYS,
    description="The new files in a site's folder of the inbox, added to that site.",
)
JOBS = [
    _job(JOB_NAMES["worlds"], "worlds", "A world × seed, from its file to its queue metrics."),
    _job(STUDY_JOB, "worlds", "The same, and then tuning, ablations and the budget sweep."),
    CORPUS_JOB,
    SITE_JOB,
    add_world,
]
