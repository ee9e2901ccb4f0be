"""Build a partition's stages, reuse those that are stored, and publish them together.

A stage's folder is named by a key over everything that it reads: settings, source, code and the keys above it. It
appears by one rename, after its checks have passed. So a stage can never find a stale, failed or partial input.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pkgutil
import shutil
import tempfile
import time
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

import pyarrow.parquet as pq
from filelock import FileLock

from nosgate.basics.errors import CheckError, FailedChecks
from nosgate.paper.detectors import DEFAULT_IN_WORLDS, DEFAULT_ON_TRAFFIC, judges_devices
from nosgate.settings.load import restricted, selected, values_of
from nosgate.settings.model import Settings
from nosgate.stages.fingerprint import plug_in_fingerprints, rules_fingerprint
from nosgate.stages.graph import STAGES, maker_of
from nosgate.stages.notes import Notes
from nosgate.stages.stage import Stage, Work
from nosgate.store.database import retried_with_more_memory
from nosgate.store.files import Document, flush, hash_file, hash_of, move, read_document, write_document
from nosgate.store.partition import Partition, has_results
from nosgate.store.versions import MANIFEST, RUN

log = logging.getLogger("nosgate.stages")
# The file that an audit leaves in a stage which came out differently when it was rebuilt. The next run builds it anew.
REFUTED = "refuted"
# Every other package can change a table, so a new one counts without being listed.
_PRESENTING_PACKAGES = ("assets", "audit", "cli", "commands", "enforce", "live", "pipelines", "present")


@functools.cache
def code_version() -> str:
    """A hash of all the code that can change a table."""
    digest = hashlib.sha256()
    # `udfs` and `sql` lie beside the package in a checkout, where it may have no links to them.
    inside = {entry.name for entry in files("nosgate").iterdir() if entry.joinpath("__init__.py").is_file()}
    for package in sorted((inside | {"udfs", "sql"}) - set(_PRESENTING_PACKAGES)):
        for source in sorted(Path(str(files(f"nosgate.{package}"))).rglob("*")):
            if source.suffix in (".py", ".sql"):
                digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@dataclass
class Plan:
    partition: Partition
    settings: Settings
    source: Document
    studies: tuple[str, ...] = ()
    has_queues: bool = True  # whether a capture takes the paper's chain. Labels and detectors of flows need it.

    def __post_init__(self) -> None:
        if not self.settings.detectors:
            default = DEFAULT_IN_WORLDS if self.partition.kind == "worlds" else DEFAULT_ON_TRAFFIC
            self.settings = self.settings.model_copy(update={"detectors": (default,)})
        scores_flows = not all(map(judges_devices, self.settings.detectors))
        self.has_queues |= scores_flows or bool(self.source.get("labels"))
        self.stages = [_for_flows(stage) if scores_flows else stage for stage in STAGES[self.partition.kind]]
        self.wanted = [
            stage
            for stage in self.stages
            if stage.name in self.studies or stage.gives_verdict or (self.has_queues and not stage.is_study)
        ]
        self.plug_ins = plug_in_fingerprints(self.settings.detectors)
        self._keys: dict[str, str] = {}
        for stage in self.stages:
            self._keys[stage.name] = hash_of(
                [
                    stage.name,
                    self.partition.seed,
                    code_version(),
                    selected(self.settings, stage.reads),
                    [each.as_loaded for each in self.plug_ins.values() if "plug_ins" in stage.reads],
                    stage.runs_rules and rules_fingerprint(),
                    [content_of(self.source.get(part)) for part in stage.source_parts],
                    [self._key_of(table) for table in stage.needs],
                ]
            )[:16]

    def folder(self, stage: Stage) -> Path:
        return self.partition.folder / f"{stage.name}-{self._keys[stage.name]}"

    def stored(self, stage: Stage) -> Document | None:
        """The stage's manifest, if its tables are there, unchanged, and made from the inputs that are there."""
        manifest = self._manifest(stage)
        if manifest is None or (self.folder(stage) / REFUTED).exists():
            return None
        for table, output in manifest["outputs"].items():
            if not self._path(table).is_file() or hash_file(self._path(table)) != output["sha256"]:
                return None
        for table, sha256 in manifest["inputs"].items():
            above = self._manifest(self._maker(table))
            if above is None or above["outputs"][table]["sha256"] != sha256:
                return None
        return manifest

    def missing(self) -> list[Stage]:
        return [stage for stage in self.wanted if self.stored(stage) is None]

    def materialise(self, stage: Stage) -> Document:
        """Build and check the stage, unless it is stored. The caller holds the partition's lock."""
        stage = next(each for each in self.stages if each.name == stage.name)  # as these settings make it
        manifest = self.stored(stage)
        if manifest is not None:
            return manifest
        # Runs that share a stage take turns at it, so that it is built only once.
        with FileLock(self.partition.data / "locks" / "stages" / self.folder(stage).name):
            manifest = self._borrowed(stage)
            if manifest is None:
                manifest = self.build(stage, self.folder(stage))
                log.info("%s: %-10s built and checked in %.1f s", self.partition, stage.name, manifest["seconds"])
        return manifest

    def _borrowed(self, stage: Stage) -> Document | None:
        """Take the stage from another world that has it under the same key, as the variants of a sweep do."""
        own = self.folder(stage)
        if own.exists():  # what is there has failed, and its twins share its files
            return None
        for twin in self.partition.twins_of(own.name):
            draft = own.with_name(f".draft-{own.name}")
            with contextlib.suppress(OSError):  # its own run may be replacing it
                shutil.rmtree(draft, ignore_errors=True)
                shutil.copytree(twin, draft, copy_function=_link_or_copy)
                move(draft, own)
            if manifest := self.stored(stage):
                return manifest
            shutil.rmtree(own, ignore_errors=True)
        return None

    @retried_with_more_memory
    def build(self, stage: Stage, destination: Path) -> Document:
        from nosgate.checks.suite import check_stage

        destination.parent.mkdir(parents=True, exist_ok=True)
        for leftover in destination.parent.glob(".draft-*/"):  # of a run that was killed; the lock rules out a live one
            shutil.rmtree(leftover, ignore_errors=True)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=destination.parent))
        try:
            draft.chmod(destination.parent.stat().st_mode)
            work = self.work(stage, draft)
            started = time.perf_counter()
            pkgutil.resolve_name(f"nosgate.{stage.builder}")(work)
            built = time.perf_counter()
            # Before the checks, which read more than the tables were made from.
            columns_read = {table: work.reads.behind(table, stage.needs) for table in stage.makes}
            checks = check_stage(stage, work)
            if not all(check["passed"] for check in checks):
                raise FailedChecks(f"{self.partition}: the checks of the stage {stage.name!r}", checks)
            settings = selected(self.settings, stage.reads)
            manifest = {
                "format_version": MANIFEST.version,
                "stage": stage.name,
                "name": self.partition.name,
                "seed": self.partition.seed,
                "folder": self.folder(stage).name,
                "code_version": code_version(),
                "plug_ins": {name: each.on_disk for name, each in self.plug_ins.items() if "plug_ins" in stage.reads},
                "settings": settings,
                "settings_hash": hash_of(settings),
                "source": {part: content_of(self.source.get(part)) for part in stage.source_parts},
                "inputs": {table: hash_file(work.paths[table]) for table in stage.needs},
                "outputs": {table: _describe(work.paths[table]) for table in stage.makes},
                "columns_read": columns_read,
                "feature_contract": (work.known | work.notes).get("contract"),
                "notes": work.known | work.notes,
                "warnings": work.warnings,
                "checks": checks,
                "timings": work.timings,
                "build_seconds": round(built - started, 3),
                "seconds": round(time.perf_counter() - started, 3),
            }
            write_document(draft / "manifest.json", manifest, MANIFEST)
            shutil.rmtree(destination, ignore_errors=True)
            move(draft, destination)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return manifest

    def work(self, stage: Stage, folder: Path) -> Work:
        """What `stage` needs to write its tables into `folder`."""
        known = Notes()
        for maker in (above for above in self.stages if set(above.makes) & set(stage.needs)):
            manifest = self.stored(maker)
            if manifest is None:
                raise CheckError(
                    f"{self.partition}: {stage.name!r} needs {', '.join(maker.makes)}, which for these settings is "
                    "missing, changed or failed its checks. Materialise it too, with the same settings."
                )
            known |= manifest["notes"]
        paths = {table: self._path(table) for table in stage.needs}
        paths |= {table: folder / f"{table}.parquet" for table in stage.makes}
        source = {part: self.source.get(part) for part in stage.source_parts}
        return Work(self.partition, restricted(self.settings, stage.reads), source, paths, folder, self._key_of, known)

    def stored_run(self) -> Document:
        manifests = {stage.name: manifest for stage in self.stages if (manifest := self.stored(stage))}
        return {"settings": values_of(self.settings), "source": self.source, "stages": manifests}

    def publish(self) -> None:
        """Show the stored stages to SQL. Part of a run never replaces the whole of an earlier one."""
        run, before = self.stored_run(), self.partition.published()
        is_whole = all(stage.name in run["stages"] for stage in self.wanted if not stage.is_study)
        if not run["stages"] or (before and has_results(before) and not is_whole):
            return
        if before and {key: before.get(key) for key in (*run, "pruned")} == run | {"pruned": None}:
            return
        if before and (before["settings"], before["source"]) != (run["settings"], run["source"]):
            write_document(self.partition.folder / "previous.json", before, RUN)
        write_document(self.partition.folder / "current.json", run, RUN)
        if is_whole:
            kept = {self.folder(stage) for stage in self.stages}
            for folder in self.partition.folder.iterdir():
                if folder.is_dir() and folder not in kept:
                    shutil.rmtree(folder, ignore_errors=True)

    def _maker(self, table: str) -> Stage:
        return maker_of(self.partition.kind, table)

    def _key_of(self, table: str) -> str:
        return self._keys[self._maker(table).name]

    def _path(self, table: str) -> Path:
        return self.folder(self._maker(table)) / f"{table}.parquet"

    def _manifest(self, stage: Stage) -> Document | None:
        try:
            return read_document(self.folder(stage) / "manifest.json", MANIFEST)
        except CheckError:  # a damaged manifest means that the stage is rebuilt
            return None


def _for_flows(stage: Stage) -> Stage:
    return replace(stage, needs=stage.needs + stage.needs_for_flows, reads=stage.reads + stage.reads_for_flows)


def content_of(part: object) -> object:
    """A part of the source by its hashes alone, so that moving a file rebuilds nothing."""
    if isinstance(part, list):
        return [entry.get("sha256") or hash_of(entry) for entry in part]
    return part and hash_of(part)


def _link_or_copy(source: str, target: str) -> None:
    """A stored table is never written again, so two runs can share its file."""
    if source.endswith(".parquet"):
        with contextlib.suppress(OSError):  # some file systems have no hard links
            os.link(source, target)
            return
    shutil.copy2(source, target)


def _describe(path: Path) -> Document:
    flush(path)
    return {"sha256": hash_file(path), "rows": pq.read_metadata(path).num_rows, "bytes": path.stat().st_size}
