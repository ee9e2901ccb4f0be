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
from nosgate.store.privacy import make_private_folder
from nosgate.store.versions import SOURCE

STILL_FOR_S = 10
UNFINISHED = (".part", ".partial", ".tmp", ".crdownload")


def _claim(data: Path, path: Path) -> str | None:
    """The partition that now has this file as its source, or None if that very traffic has been analysed."""
    source = {"files": [describe_file(str(path))], "baseline": [], "labels": None}
    sha256 = source["files"][0]["sha256"]  # type: ignore[index]
    for name in (default_name(path), f"{default_name(path)}-{sha256[:8]}"):
        partition = Partition(data, "corpus", name)
        stored = read_document(partition.folder / "source.json", SOURCE)
        if stored is None:
            make_private_folder(partition.folder)
            write_document(partition.folder / "source.json", source, SOURCE)
        if stored is None or [entry["sha256"] for entry in stored["files"]] == [sha256]:
            # A run that was cancelled or killed has published only its first stages.
            return None if "metrics" in (partition.published() or {}).get("stages", ()) else name
    return None


@dg.sensor(job=CORPUS_JOB, minimum_interval_seconds=STILL_FOR_S, default_status=dg.DefaultSensorStatus.RUNNING)
def inbox(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Starts one run for each file that is dropped in, once it has not changed between two looks."""
    data = data_folder(None)
    before, now, requests, remarks = json.loads(context.cursor or "{}"), {}, [], []
    for path in _files(data / "inbox"):
        try:
            status = path.stat()
            # Unlike the time of its content, `ctime` also changes when the same file is moved or copied in again.
            looks = [status.st_size, status.st_ctime_ns]
            earlier_looks, was_taken = before.get(path.name, (None, False))
            now[path.name] = looks, looks == earlier_looks
            if looks == earlier_looks and status.st_size == 0:
                remarks.append(f"{path.name} is empty, so there is nothing to analyse. Copy it in again.")
                if not was_taken:
                    context.log.warning("%s", remarks[-1])
            elif looks == earlier_looks and not was_taken:
                if name := _claim(data, path):
                    requests.append(dg.RunRequest(run_key=f"{name} {status.st_ctime_ns}", partition_key=name))
                else:
                    remarks.append(f"{path.name} has been analysed before.")
        except (OSError, InputError) as error:  # one file that vanishes or cannot be read must not stop the others
            context.log.warning("%s: %s", path, error)
    added = [CAPTURES.build_add_request([str(request.partition_key) for request in requests])] if requests else []
    why_none = " ".join(remarks) or "No new, finished file."
    return dg.SensorResult(requests, None if requests else why_none, json.dumps(now), added)


def _files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.glob("[!.]*")):
        if path.is_file() and path.suffix not in UNFINISHED:
            yield path
