"""Analyse each capture or log that is dropped into the data folder's `inbox/`."""

import json
from collections.abc import Iterator
from pathlib import Path

import dagster as dg

from nosgate.basics.errors import InputError
from nosgate.pipelines.jobs import CORPUS_JOB
from nosgate.pipelines.partitions import CAPTURES
from nosgate.stages.sources import default_name, describe_file
from nosgate.store.files import read_document, write_document
from nosgate.store.partition import Partition, data_folder
from nosgate.store.versions import SOURCE

STILL_FOR_S = 10
UNFINISHED = (".part", ".partial", ".tmp", ".crdownload")


def _claim(data: Path, path: Path) -> str | None:
    """The partition that now has this file as its source, or None if that very traffic already has one."""
    source = {"files": [describe_file(str(path))], "baseline": [], "labels": None}
    sha256 = source["files"][0]["sha256"]  # type: ignore[index]
    for name in (default_name(path), f"{default_name(path)}-{sha256[:8]}"):
        partition = Partition(data, "corpus", name)
        stored = read_document(partition.folder / "source.json", SOURCE)
        if stored is None:
            write_document(partition.folder / "source.json", source, SOURCE)
        if stored is None or [entry["sha256"] for entry in stored["files"]] == [sha256]:
            return None if partition.published() else name
    return None


@dg.sensor(job=CORPUS_JOB, minimum_interval_seconds=STILL_FOR_S, default_status=dg.DefaultSensorStatus.RUNNING)
def inbox(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Starts one run for each new file, once it has not changed between two looks."""
    data = data_folder(None)
    before, now, requests = json.loads(context.cursor or "{}"), {}, []
    for path in _files(data / "inbox"):
        try:
            status = path.stat()
            size_and_age, was_taken = before.get(path.name, (None, False))
            is_still = size_and_age == [status.st_size, status.st_mtime_ns] and status.st_size > 0
            now[path.name] = [status.st_size, status.st_mtime_ns], is_still
            if is_still and not was_taken and (name := _claim(data, path)):
                requests.append(dg.RunRequest(run_key=f"{name} {status.st_mtime_ns}", partition_key=name))
        except (OSError, InputError) as error:  # one file that vanishes or cannot be read must not stop the others
            context.log.warning("%s: %s", path, error)
    added = [CAPTURES.build_add_request([str(request.partition_key) for request in requests])] if requests else []
    return dg.SensorResult(requests, None if requests else "No new, finished file.", json.dumps(now), added)


def _files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.glob("[!.]*")):
        if path.is_file() and path.suffix not in UNFINISHED:
            yield path
