"""The stage that judges a capture. Like an import it feeds an engine and a journal, but of a site that it then closes."""

import contextlib
import gc
import itertools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl
import pyarrow as pa

from nosgate.basics.clock import SECOND_US, WINDOW_S
from nosgate.basics.errors import InputError
from nosgate.basics.progress_bar import with_bar
from nosgate.basics.stretches import has_long_pause, share_of
from nosgate.captures.closing import Judged, close_site
from nosgate.captures.verdict import note_verdict
from nosgate.engine.decisions import Decisions, Spell
from nosgate.engine.engine import Engine, Recording
from nosgate.engine.intake.clock import UNSET_US
from nosgate.engine.judging.choice import unspared_alerts
from nosgate.model.reasons import GIVEN, NO_LOCAL_DEVICE
from nosgate.paper.detectors import judges_devices
from nosgate.paper.stages.rules import write_findings
from nosgate.read.labels import Labels
from nosgate.read.name_logs import NameLogs
from nosgate.settings.model import Settings
from nosgate.settings.values import parse_profile, parse_relearn
from nosgate.sites.checks import account_facts, alert_facts
from nosgate.sites.journal import ImportRow, Journal
from nosgate.sites.memory import Memory, SiteSettings
from nosgate.stages.stage import Work
from nosgate.store.parquet import TableWriter
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase
from nosgate.tables.sites import DETAIL


class _CaptureJournal(Journal):
    """It keeps all rows, a baseline's too, and in one file for each table."""

    def __init__(self, database: SiteDatabase, engine: Engine, work: Work, writers: dict[str, TableWriter]) -> None:
        memory = Memory(engine, SiteSettings(work.settings, {}, changes_input=False))
        super().__init__(database, memory, ImportRow(partition_key=work.partition.name, trail={}))
        self._writers, self.spells = writers, list[Spell]()

    def record(self, decisions: Decisions) -> None:
        self.spells += decisions.spells
        super().record(decisions)

    @property
    def _keep_us(self) -> int:
        return -UNSET_US

    @property
    def _horizon_us(self) -> int:
        return UNSET_US

    def _keep(self, table: str, rows: pl.DataFrame, is_provisional: bool) -> None:
        self._writers[table].write(rows.to_arrow())


def build_engine(work: Work) -> None:
    labels = Labels(work.source["labels"])
    with (
        tempfile.TemporaryDirectory(dir=work.folder) as scratch,
        SiteDatabase.created(Site(Path(scratch), "capture")) as database,
    ):
        judged = _judge_and_store(work, database, labels)
        gc.collect()  # the engine's tables, so that the review has their memory
        if not any(map(judges_devices, work.settings.detectors)) and not work.known["is_calibrated"]:
            database.run("UPDATE devices SET learns_until_us = NULL")
        addresses = set(database.values("SELECT DISTINCT address FROM leases"))
        for address, _ in map(parse_relearn, work.settings.alerts.relearn):
            if address not in addresses:
                raise InputError(f"alerts.relearn names {address}, which is no local device here.")
        shared = database.values("SELECT address FROM leases GROUP BY address HAVING count(DISTINCT device) > 1")
        work.warnings += [
            f"Several devices had {address}, and alerts.profiles holds for the first. Name another by its MAC."
            for address, _ in map(parse_profile, work.settings.alerts.profiles)
            if address in shared
        ]
        work.write("incidents", labels.incidents(addresses, work.known["span_us"], work.warnings))
        note_verdict(work, database, judged, close_site(work, database, judged))


def _judge_and_store(work: Work, database: SiteDatabase, labels: Labels) -> Judged:
    engine = Engine(_with_recorded_burn_in(work), keeps_rows=True, recording=Recording(*work.known["span_us"]))
    (lists := engine.listings.files).refresh()
    if lists.faults:
        raise InputError(lists.faults[0])
    work.warnings += lists.warnings
    with contextlib.ExitStack() as stack:
        writers = {table: stack.enter_context(work.writer(table)) for table in DETAIL}
        journal = _CaptureJournal(database, engine, work, writers)
        _judge(work, journal, labels)
    if unmatched := engine.given_profiles.unmatched:
        raise InputError(f"{unmatched[0]} Give an address or a MAC from the table of devices.")
    given, driver = engine.account.records_of(GIVEN), engine.driver
    work.facts += [*alert_facts(journal), *account_facts(work.known["records"], given, journal)]
    with database.transaction(is_durable=False):
        journal.store(work.known["file_spans_us"])
    with work.writer("findings") as writer:
        write_findings(writer, journal.spells, "capture")
    return Judged(
        burn_in_end_us=max(work.known["span_us"][0], engine.traffic_us(driver.burn_in_end)),
        learning_s=_learning_s(work, engine),
        learnt_prefixes=engine.tracker.learnt_prefixes(),
        ownerless_share=engine.account.records_of(NO_LOCAL_DEVICE) / given,
        unspared_alerts=unspared_alerts(driver.judges),
    )


def _with_recorded_burn_in(work: Work) -> Settings:
    """A share of several recordings is a share of their own time. As a duration, it does not count the gaps."""
    calibration, stretches = work.settings.calibration, work.known["stretches_us"]
    if isinstance(calibration.burn_in, str) or not has_long_pause(stretches):
        return work.settings
    burn_in = f"{math.ceil(share_of(stretches, calibration.burn_in)[0] / SECOND_US)}s"
    return work.settings.model_copy(update={"calibration": calibration.model_copy(update={"burn_in": burn_in})})


def _learning_s(work: Work, engine: Engine) -> float:
    if baseline := work.known.get("baseline"):  # the engine's burn-in also spans the pause after it
        return float(baseline["last_us"] - baseline["first_us"]) / SECOND_US
    return (engine.driver.burn_in_end - engine.driver.first_window) * WINDOW_S


def _judge(work: Work, journal: Journal, labels: Labels) -> None:
    engine, table = journal.memory.engine, "log_rows" if work.is_log else "input"
    engine.add_names(NameLogs.of(work.read("name_rows")), work.is_log)
    chunks = with_bar(work.chunks(table), "Judging", work.rows(table))
    for is_baseline, own in itertools.groupby(chunks, lambda chunk: chunk["ts_us"][0].as_py() < 0):
        if is_baseline:
            with journal.deciding() as decisions:
                engine.learn_from(own, decisions)
        else:
            journal.feed(_noting_labels(own, labels))
    with journal.deciding() as decisions:
        engine.close(decisions)
    engine.account.add_skipped(work.known["left_out"], *work.known["span_us"])
    journal.write_parts()


def _noting_labels(chunks: Iterator[pa.Table], labels: Labels) -> Iterator[pa.Table]:
    for chunk in chunks:
        labels.note_logged(chunk)
        yield chunk
