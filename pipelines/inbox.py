"""The data folder's `inbox/`. A file in it is analysed as a capture, and a folder feeds the site of its name."""

import json
import time
from pathlib import Path

import dagster as dg

from nosgate.basics.errors import InputError
from nosgate.pipelines.jobs import CORPUS_JOB, SITE_JOB, VERDICT_ASSETS
from nosgate.pipelines.partitions import CAPTURES, IMPORTS
from nosgate.read.paths import InputFile, members_of
from nosgate.sites.tickets import new_partition_key
from nosgate.stages.sources import default_name, describe_file
from nosgate.store.files import hash_of, read_document, write_document
from nosgate.store.partition import Partition, data_folder, has_results
from nosgate.store.privacy import make_private_folder
from nosgate.store.site import Site
from nosgate.store.versions import SOURCE

STILL_FOR_S = 10
_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload")
# Files that are copied in together may finish in any order, and a site cannot go back in time. So a folder is taken when
# all of it is still. One in which some file always grows is taken after this long, without that file.
_MOST_WAIT_S = 600
Look = tuple[int, int] | None  # a file's size and time, or None while it is being written


@dg.sensor(
    jobs=[CORPUS_JOB, SITE_JOB], minimum_interval_seconds=STILL_FOR_S, default_status=dg.DefaultSensorStatus.RUNNING
)
def inbox(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Starts a run for each file or folder whose finished files have changed."""
    data = data_folder(None)
    before, now, requests, remarks = json.loads(context.cursor or "{}"), {}, [], []
    for entry in sorted(data.glob("inbox/[!.]*")):
        taken, waits_since = before.get(entry.name, (None, None))
        try:
            looks = _look_at(entry)
            finished = hash_of([(str(path), look) for path, look in looks.items() if look])
            waits_since = None if finished == taken else waits_since or time.time()
            is_empty = all(look and look[0] == 0 for look in looks.values())
            if is_empty:
                remarks.append(f"{entry.name} is empty, so there is nothing to analyse. Copy it in again.")
            if waits_since and (all(looks.values()) or time.time() - waits_since > _MOST_WAIT_S):
                taken, waits_since = finished, None
                if is_empty:
                    context.log.warning("%s", remarks[-1])
                elif request := any(looks.values()) and _request(data, entry, finished):
                    requests.append(request)
                elif entry.is_file() and all(looks.values()):
                    remarks.append(f"{entry.name} has been analysed before.")
        except (OSError, InputError) as error:  # one that vanishes or cannot be used must not stop the others
            context.log.warning("%s: %s", entry, error)
        now[entry.name] = taken, waits_since
    added = [
        partitions.build_add_request(keys)
        for job, partitions in ((CORPUS_JOB, CAPTURES), (SITE_JOB, IMPORTS))
        if (keys := [str(request.partition_key) for request in requests if request.job_name == job.name])
    ]
    why_none = " ".join(remarks) or "No new, finished file."
    return dg.SensorResult(requests, None if requests else why_none, json.dumps(now), added)


def finished_files(folder: Path) -> list[InputFile]:
    return [InputFile(str(path), is_from_folder=True) for path, look in _look_at(folder).items() if look]


def _look_at(entry: Path) -> dict[Path, Look]:
    looks: dict[Path, Look] = {}
    for path in members_of(entry) if entry.is_dir() else [entry]:
        try:
            status = path.stat()
        except FileNotFoundError:
            continue
        # Unlike the time of its content, `ctime` also changes when the same file is moved or copied in again.
        is_still = path.suffix not in _UNFINISHED and time.time() - status.st_ctime >= STILL_FOR_S
        looks[path] = (status.st_size, status.st_ctime_ns) if is_still else None
    return looks


def _request(data: Path, entry: Path, finished: str) -> dg.RunRequest | None:
    """None if that very traffic has been analysed."""
    if entry.is_dir():
        key = new_partition_key(Site(data, entry.name).name)
        return dg.RunRequest(run_key=key, partition_key=key, job_name=SITE_JOB.name)
    if name := _claim(data, entry):
        return dg.RunRequest(
            f"{name} {finished}", partition_key=name, job_name=CORPUS_JOB.name, asset_selection=VERDICT_ASSETS
        )
    return None


def _claim(data: Path, path: Path) -> str | None:
    """The partition that now has this file as its source, unless it has its results already."""
    source = {"files": [described := describe_file(str(path))], "baseline": [], "labels": None}
    for name in (default_name(path), f"{default_name(path)}-{described['sha256'][:8]}"):
        partition = Partition(data, "corpus", name)
        stored = read_document(partition.folder / "source.json", SOURCE)
        if stored is None:
            make_private_folder(partition.folder)
            write_document(partition.folder / "source.json", source, SOURCE)
        if stored is None or [entry["sha256"] for entry in stored["files"]] == [described["sha256"]]:
            # A run that was cancelled or killed has published only its first stages.
            return None if (run := partition.published()) and has_results(run) else name
    return None
