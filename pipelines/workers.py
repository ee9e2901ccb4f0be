"""Run partitions side by side: in processes on this machine, or on a Dask cluster that shares the data folder."""

import gc
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nosgate.basics.clock import format_duration
from nosgate.basics.errors import InputError
from nosgate.pipelines.execute import materialise
from nosgate.stages.fingerprint import plug_in_fingerprints
from nosgate.stages.plan import Plan, code_version
from nosgate.store.files import Document

log = logging.getLogger("nosgate")
# Dagster runs one job at a time in a process, and a Dask worker may have several threads.
_one_at_a_time = threading.Lock()


def materialise_all(plans: Sequence[Plan], workers: int = 1, scheduler: str | None = None) -> list[Document]:
    """Each plan's summary, in order. A task is one whole partition, with its checks."""
    if workers < 1:
        raise InputError(f"--workers takes a number from 1 up, not {workers}.")
    pending = [plan for plan in plans if plan.missing()] if scheduler or workers > 1 else []
    if (scheduler and pending) or len(pending) > 1:
        started = time.monotonic()
        log.info("%d of %d partitions to build", len(pending), len(plans))
        finished = _on_cluster(pending, scheduler) if scheduler else _in_processes(pending, min(workers, len(pending)))
        for count, name in enumerate(finished, 1):
            log.info("%d/%d %s done, after %s", count, len(pending), name, format_duration(time.monotonic() - started))
    return [materialise(plan, is_quiet=bool(pending)) for plan in plans]


def _task(plan: Plan, callers_code: str) -> str:
    if callers_code != code_version():
        raise InputError("A worker runs another version of nosgate. Install the same one on every machine.")
    loaded = {name: own.as_loaded for name, own in plug_in_fingerprints(plan.settings.detectors).items()}
    for name, callers in plan.plug_ins.items():
        if loaded.get(name) != callers.on_disk:
            raise InputError(
                f"A worker has other code for the detector {name!r}. Update it there, and restart the worker."
            )
    if not (plan.partition.data / "format.json").exists():
        raise InputError(
            f"A worker cannot see {plan.partition.data}. Share that folder under the same path everywhere."
        )
    with _one_at_a_time:
        materialise(plan)
    return str(plan.partition)


def _start_worker(gc_thresholds: tuple[int, int, int]) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    gc.set_threshold(*gc_thresholds)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _in_processes(plans: Sequence[Plan], workers: int) -> Iterator[str]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _start_worker, (gc.get_threshold(),)
    ) as pool:
        try:
            for future in as_completed([pool.submit(_task, plan, code_version()) for plan in plans]):
                yield future.result()
        except BaseException as error:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenProcessPool):
                raise InputError("A worker died, maybe for lack of memory. Run again, with fewer --workers.") from None
            raise


def _on_cluster(plans: Sequence[Plan], address: str) -> Iterator[str]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install nosgate with its extra: pip install '.[dask]'") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler") from None
    with client:
        if not client.nthreads():
            log.info("Waiting for a worker. Start one with: dask worker %s --nthreads 1", address)
        futures = [client.submit(_task, plan, code_version(), pure=False) for plan in plans]
        try:
            for future in dask.as_completed(futures, loop=client.loop):
                yield future.result()
        except dask.KilledWorker:
            raise InputError(
                "One partition killed several Dask workers. Give them more memory, and run again."
            ) from None
