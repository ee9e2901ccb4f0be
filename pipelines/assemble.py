"""Put the assets, jobs, sensors and resources together."""

import functools
import warnings

import dagster as dg

from nosgate.assets.factory import chain_assets
from nosgate.assets.sites import site_assets
from nosgate.pipelines.inbox import inbox
from nosgate.pipelines.jobs import JOBS
from nosgate.pipelines.partitions import IMPORTS, PARTITIONS
from nosgate.pipelines.resources import plan_resource
from nosgate.pipelines.sensors import end_killed_runs, register_partitions
from nosgate.pipelines.site_imports import import_resources


@functools.cache
def assemble(described_plug_ins: tuple[str, ...] = ()) -> dg.Definitions:
    """Any plug-in's settings are taken. Describing them in the launchpad means importing it, which can be slow."""
    # Partitioned asset checks are a preview, which is why Dagster's version is bounded.
    warnings.filterwarnings("ignore", category=dg.PreviewWarning)
    warnings.filterwarnings("ignore", category=dg.BetaWarning)
    chains = [assets for kind, partitions in PARTITIONS.items() for assets in chain_assets(kind, partitions)]
    return dg.Definitions(
        assets=[*chains, *site_assets(IMPORTS)],
        jobs=JOBS,
        sensors=[register_partitions, end_killed_runs, inbox],
        resources={"nosgate": plan_resource(described_plug_ins)} | import_resources(described_plug_ins),
        # A process for each step would cost seconds of imports. Partitions run side by side instead.
        executor=dg.in_process_executor,
    )
