"""Feed each folder in the data folder's `inbox/` to the site of its name."""

import json
import time
from pathlib import Path

import dagster as dg

from nosgate.basics.errors import InputError
from nosgate.pipelines.inbox import STILL_FOR_S, UNFINISHED
from nosgate.pipelines.jobs import SITE_JOB
from nosgate.pipelines.partitions import IMPORTS
from nosgate.readers.paths import InputFile, members_of
from nosgate.sites.tickets import new_partition_key
from nosgate.store.files import hash_of
from nosgate.store.partition import data_folder
from nosgate.store.site import Site

# Files that are copied in together may finish in any order, and a site cannot go back in time. So a folder is taken when
# all of it is still. One in which some file always grows is taken after this long, without that file.
_MOST_WAIT_S = 600


def finished_files(folder: Path) -> list[InputFile]:
    return [InputFile(str(path), is_from_folder=True) for path, status in _look(folder).items() if status]


def _look(folder: Path) -> dict[Path, tuple[int, int] | None]:
    """Each file's size and time, or None while it is being written."""
    found: dict[Path, tuple[int, int] | None] = {}
    for path in members_of(folder):
        try:
            status = path.stat()
        except FileNotFoundError:
            continue
        is_still = path.suffix not in UNFINISHED and time.time() - status.st_ctime >= STILL_FOR_S
        found[path] = (status.st_size, status.st_mtime_ns) if is_still else None
    return found


@dg.sensor(job=SITE_JOB, minimum_interval_seconds=STILL_FOR_S, default_status=dg.DefaultSensorStatus.RUNNING)
def site_inbox(context: dg.SensorEvaluationContext) -> dg.SensorResult:
    """Starts an import whenever the finished files in a folder of the inbox have changed."""
    data = data_folder(None)
    before, now, keys, remarks = json.loads(context.cursor or "{}"), {}, [], []
    for folder in sorted(path for path in data.glob("inbox/[!.]*") if path.is_dir()):
        taken, waits_since = before.get(folder.name, (hash_of([]), None))
        try:
            site, files = Site(data, folder.name), _look(folder)
        except (OSError, InputError) as error:  # one folder that cannot be used must not stop the others
            context.log.warning("%s: %s", folder, error)
            continue
        if all(status and status[0] == 0 for status in files.values()):
            remarks.append(
                f"The folder {folder.name} would feed the site of that name, but holds no file with anything in it."
            )
            if folder.name not in before:
                context.log.warning("%s", remarks[-1])
        finished = hash_of([(str(path), status) for path, status in files.items() if status])
        waits_since = None if finished == taken else waits_since or time.time()
        if waits_since and (all(files.values()) or time.time() - waits_since > _MOST_WAIT_S):
            if any(status and status[0] for status in files.values()):
                keys.append(new_partition_key(site.name))
            taken, waits_since = finished, None
        now[folder.name] = taken, waits_since
    requests = [dg.RunRequest(run_key=key, partition_key=key) for key in keys]
    added = [IMPORTS.build_add_request(keys)] if keys else []
    why_none = " ".join(remarks) or "No folder has new, finished files."
    return dg.SensorResult(requests, None if keys else why_none, json.dumps(now), added)
