"""What Dagster loads."""

import warnings

import dagster as dg

from nosgate.assets.factory import chain_assets
from nosgate.pipelines.inbox import inbox
from nosgate.pipelines.jobs import JOBS
from nosgate.pipelines.partitions import PARTITIONS
from nosgate.pipelines.resources import plan_resource
from nosgate.pipelines.sensors import register_partitions

# Partitioned asset checks are a preview, which is why Dagster's version is bounded.
warnings.filterwarnings("ignore", category=dg.PreviewWarning)
warnings.filterwarnings("ignore", category=dg.BetaWarning)

defs = dg.Definitions(
    assets=[assets for kind, partitions in PARTITIONS.items() for assets in chain_assets(kind, partitions)],
    jobs=JOBS,
    sensors=[register_partitions, inbox],
    resources={"nosgate": plan_resource},
    # A process for each step would cost seconds of imports. Partitions run side by side instead.
    executor=dg.in_process_executor,
)
