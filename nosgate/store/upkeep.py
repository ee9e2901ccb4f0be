"""What is stored and how large it is, and the removal of what can be rebuilt."""

import shutil
from pathlib import Path

from nosgate.settings.load import changed_settings
from nosgate.store.files import Document, write_document
from nosgate.store.partition import Partition, has_results
from nosgate.store.versions import RUN

BULKY_TABLES = ("packets", "features", "nos_state", "scores", "delays")


def _share_of(path: Path) -> int:
    """A file that several runs share is split among them, so that their sizes add up."""
    status = path.stat()
    return status.st_size // status.st_nlink


def size_of(folder: Path) -> int:
    return sum(_share_of(path) for path in folder.rglob("*") if path.is_file())


def _bulky(partition: Partition) -> dict[str, Path]:
    """A capture's `input` is never among them: its files may be gone, and all else is rebuilt from it."""
    return {table: path for table, path in partition.published_tables().items() if table in BULKY_TABLES}


def describe(partition: Partition) -> Document:
    run = partition.published() or {}
    return {
        "schema": partition.kind,
        "name": partition.name,
        "seed": partition.seed if partition.kind == "worlds" else None,
        "detectors": run["settings"]["detectors"],
        "changed_settings": changed_settings(run["settings"]),
        "state": "partial" if not has_results(run) else "pruned" if run.get("pruned") else "whole",
        "bytes": size_of(partition.folder),
        "prunable_bytes": sum(_share_of(path) for path in _bulky(partition).values() if path.exists()),
    }


def prune(partition: Partition) -> int:
    """Delete the bulky tables, and whatever unfinished runs left behind. Returns the bytes freed."""
    with partition.locked():
        before, run, bulky = size_of(partition.folder), partition.published() or {}, _bulky(partition)
        # SQL stops looking for a table before it goes.
        write_document(
            partition.folder / "current.json", run | {"pruned": sorted({*run.get("pruned", ()), *bulky})}, RUN
        )
        kept = {manifest["folder"] for manifest in run["stages"].values()}
        for folder in partition.folder.iterdir():
            if folder.is_dir() and folder.name not in kept:
                shutil.rmtree(folder)
        for folder in kept:
            for table in BULKY_TABLES:
                (partition.folder / folder / f"{table}.parquet").unlink(missing_ok=True)
        return max(0, before - size_of(partition.folder))
