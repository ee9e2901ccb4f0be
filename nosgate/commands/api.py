"""Run, analyze and query from Python. The command line calls the same functions."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.commands.query import query_all
from nosgate.pipelines.execute import materialise
from nosgate.pipelines.workers import materialise_all
from nosgate.readers.paths import FileName, InputFile, expand
from nosgate.settings.load import settings_from
from nosgate.settings.model import Settings
from nosgate.stages.plan import Plan
from nosgate.stages.sources import default_name, describe_file, world_plan
from nosgate.store.files import Document, write_document
from nosgate.store.partition import Partition, data_folder
from nosgate.store.privacy import make_private_folder
from nosgate.store.versions import SOURCE
from nosgate.worlds.catalogue import find_worlds, keep_world


def run(
    worlds: FileName | Sequence[FileName] = "home-1",
    seeds: int | Sequence[int] = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    data: FileName | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Materialise every world × seed, and return a summary of each. A world is an id or a TOML file.

    `settings` maps names such as `"gate.k"` to values. `data` is the data folder. Partitions run in
    `workers` processes, or on the Dask cluster at `scheduler`.
    """
    folder = data_folder(data)
    found = find_worlds(folder, map(str, _several(worlds)))
    plans = [
        world_plan(folder, world, seed, settings or {})
        for world in found
        for seed in dict.fromkeys(map(int, _several(seeds)))
    ]
    data_folder(folder, create=True)
    for world in found:
        keep_world(folder, world)
    return materialise_all(plans, workers, scheduler)


def analyze(
    files: FileName | Sequence[FileName],
    *,
    name: str | None = None,
    baseline: FileName | Sequence[FileName] = (),
    labels: FileName | None = None,
    replace: bool = False,
    settings: Mapping[str, Any] | None = None,
    data: FileName | None = None,
    site: str | None = None,
) -> dict[str, Any]:
    """Judge captures or flow logs as one timeline, and return a summary with the alerts.

    Other traffic that is stored under the same name is kept, unless `replace` is set. With `site`, the files are added
    to the site of that name, and the summary is of what they added.
    """
    if site is not None:
        if name is not None or _several(baseline) or labels is not None or replace:
            raise InputError(
                "A site learns from its own first traffic, and has no labels. Leave out --name, --baseline, --labels "
                "and --replace. To have it learn from other files, add those to it first."
            )
        from nosgate.commands.sites import add_to_site

        return add_to_site(data_folder(data), site, _several(files), settings or {})
    chosen, inputs = settings_from(settings or {}), _several(files)
    names = {"files": expand(inputs), "baseline": expand(_several(baseline)) if _several(baseline) else []}
    wanted = Partition(data_folder(data), "corpus", default_name(inputs[0]) if name is None else name)
    source: Document = {"labels": None}
    if labels is not None:
        from nosgate.readers.labels import read_labels

        source["labels"] = read_labels(str(labels), chosen.input)
    data_folder(wanted.data, create=True)
    with contextlib.ExitStack() as stack:
        for part, members in names.items():
            source[part] = [stack.enter_context(_described(member, wanted.data, chosen)) for member in members]
        partition = stack.enter_context(_claimed(wanted, source, replace, is_named=name is not None))
        make_private_folder(partition.folder)
        write_document(partition.folder / "source.json", source, SOURCE)
        try:
            return materialise(Plan(partition, chosen, source))
        except InputError:
            _withdraw(partition)
            raise


def query(sql: str, *, data: FileName | None = None) -> pa.Table:
    """Run DuckDB SQL over every stored table, in the schemas `worlds`, `corpus` and `site`."""
    return query_all(data_folder(data), sql)


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


@contextlib.contextmanager
def _described(file: InputFile, data: Path, settings: Settings) -> Iterator[Document]:
    """A pipe can be read only once and its payloads must not be stored, so its table stands in for it."""
    if file.name != "-" and Path(file.name).is_file():
        yield describe_file(file.name) | {"is_from_folder": file.is_from_folder}
        return
    from nosgate.readers.ingest import ingest

    with tempfile.TemporaryDirectory(prefix=".draft-", dir=data) as folder:
        account = ingest([file], Path(folder, "piped.parquet"), settings.input, warns_of_strays=False)
        yield describe_file(f"{folder}/piped.parquet") | {"account": account}


@contextlib.contextmanager
def _claimed(wanted: Partition, source: Document, replace: bool, is_named: bool) -> Iterator[Partition]:
    """Lock `wanted`, or the first name after it that holds no other traffic."""
    for number in range(1, 10_000):
        partition = wanted if number == 1 else Partition(wanted.data, "corpus", f"{wanted.name}-{number}")
        with partition.locked():
            stored = (partition.published() or {}).get("source", source)
            if replace or _hashes(stored) == _hashes(source):
                yield partition
                return
        if is_named:
            break
    raise InputError(f"Other traffic is stored as {wanted.name!r}. Choose another --name, or add --replace.")


def _hashes(source: Document) -> set[str]:
    return {entry["sha256"] for entry in source["files"]}


def _withdraw(partition: Partition) -> None:
    """Leave the partition as it was before a request that turned out to be bad."""
    published = partition.published()
    if published and "metrics" in published["stages"]:
        write_document(partition.folder / "source.json", published["source"], SOURCE)
    else:
        shutil.rmtree(partition.folder, ignore_errors=True)
