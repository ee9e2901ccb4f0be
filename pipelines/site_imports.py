"""An import into a site as a Dagster run, whether the command line or the inbox starts it."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

import dagster as dg

from nosgate.assets.sites import RESOURCE, SITE_ASSET_KEYS
from nosgate.basics.errors import InputError, NosgateError
from nosgate.pipelines.history import forget_old_imports, note_import
from nosgate.pipelines.inbox import finished_files
from nosgate.pipelines.launchpad import config_schema, typed_settings
from nosgate.pipelines.partitions import PARTITION_TAG
from nosgate.sites.imports import Import
from nosgate.sites.lookout import telling_after_import
from nosgate.sites.tickets import Ticket
from nosgate.store.partition import data_folder

# Set by a caller in this process, which has entered the import itself.
given_import: ContextVar[Import | None] = ContextVar("given_import", default=None)


def import_resources(described_plug_ins: Iterable[str]) -> dict[str, dg.ResourceDefinition]:
    description = "The site's settings. One that is left out stays as it was last given, or else has its default."
    return {RESOURCE: dg.ResourceDefinition(_import, config_schema(described_plug_ins), description)}


def _import(context: dg.InitResourceContext) -> Iterator[Import]:
    assert context.run is not None
    assert context.instance is not None
    given = given_import.get()
    try:
        with contextlib.nullcontext(given) if given else _launched(context.run, context.resource_config) as work:
            note_import(context.instance, context.run.run_id, work.site)
            try:
                yield work
            finally:
                note_import(context.instance, context.run.run_id, work.site)
                forget_old_imports(context.instance, work.site, work.chosen.keep_us)
    except NosgateError as error:
        raise dg.Failure(str(error), allow_retries=False) from error


@contextlib.contextmanager
def _launched(run: dg.DagsterRun, config: dict[str, object]) -> Iterator[Import]:
    """A run of the UI takes what is new in the site's folder of the inbox."""
    if PARTITION_TAG not in run.tags:
        raise InputError("This run has no partition, so it names no site. Add one such as home/again, and launch that.")
    if len(run.step_keys_to_execute or run.asset_selection or SITE_ASSET_KEYS) < len(SITE_ASSET_KEYS):
        raise InputError("An import's steps belong together. Launch the whole job, with all of its assets.")
    ticket = Ticket.of(data_folder(None, create=True), run.tags[PARTITION_TAG])
    folder = ticket.site.data / "inbox" / ticket.site.name
    if not folder.is_dir():
        raise InputError(f"A run of the UI takes its files from {folder}, and there is no such folder. Put them there.")
    given, list_files = typed_settings(config), functools.partial(finished_files, folder)
    with telling_after_import(ticket.site, given), Import(ticket, list_files, given) as work:
        yield work
