"""Save and restore an engine. The file is a version line, a checksum, and NumPy arrays; never a pickle.

A class lists what it must keep in `STATE`: arrays, whole numbers, Arrow tables, objects that have a `STATE` of their own,
and named tuples and dicts of those. A part that an older state lacks starts afresh.
"""

import contextlib
import hashlib
import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, NamedArrays, table_bytes, table_in
from nosgate.basics.errors import InputError
from nosgate.engine.migrations.version_1 import from_version_1
from nosgate.engine.migrations.version_2 import from_version_2
from nosgate.store.files import Document, replacing
from nosgate.store.versions import Format, require_known_version

WATCH_STATE = Format((from_version_1, from_version_2))
# Besides a detector's own section, these settings shape what a detector of single flows has learnt.
FLOWS_LEARNT_UNDER = (
    "calibration",
    "features",
    "normaliser",
    "plug_ins",
    "network.up_bps",
    "network.down_bps",
    "network.lan_bps",
)
_MAGIC, _ROOT = b"nosgate state ", "watcher"  # how the file begins, and the name of each array


def _parts(value: Any) -> tuple[str, ...]:
    return tuple(value) if isinstance(value, dict) else getattr(value, "STATE", getattr(value, "_fields", ()))


def _part(value: Any, name: str) -> Any:
    return value[name] if isinstance(value, dict) else getattr(value, name)


def _arrays(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    if _parts(value) or isinstance(value, dict):
        for part in _parts(value):
            yield from _arrays(_part(value, part), f"{name}.{part}")
    elif isinstance(value, pa.Table):
        yield name, table_bytes(value)
    elif value is not None:
        yield name, np.asarray(value)


def _restored(fresh: Any, name: str, arrays: Any) -> Any:
    if isinstance(fresh, NamedArrays):
        return NamedArrays({key.removeprefix(f"{name}."): arrays[key] for key in arrays if key.startswith(f"{name}.")})
    if isinstance(fresh, dict):
        return {part: _restored(value, f"{name}.{part}", arrays) for part, value in fresh.items()}
    if isinstance(fresh, tuple):
        return fresh._make(_restored(getattr(fresh, part), f"{name}.{part}", arrays) for part in fresh._fields)  # type: ignore[attr-defined]
    if _parts(fresh) or fresh is None:
        for part in _parts(fresh):
            setattr(fresh, part, _restored(getattr(fresh, part), f"{name}.{part}", arrays))
        return fresh
    if name not in arrays:
        return fresh
    saved = arrays[name]
    if isinstance(fresh, pa.Table):
        return table_in(saved)
    # The kernels check no bounds, so a shape that they do not expect must never reach them.
    if _fields_of(saved) != _fields_of(np.asarray(fresh)) or saved.shape[1:] != np.shape(fresh)[1:]:
        raise ValueError(f"{name} has another shape")
    return saved.astype(fresh.dtype, copy=True) if saved.ndim else saved.item()


def _fields_of(values: Array) -> list[tuple[str, Any]]:
    """Without the padding between fields, which a file does not keep."""
    return [(name, values.dtype[name]) for name in values.dtype.names or ()] or [("", values.dtype)]


def save(path: Path, engine: Any, settings: Document) -> None:
    body = io.BytesIO()
    arrays: dict[str, Any] = dict(_arrays(engine, _ROOT))
    with zipfile.ZipFile(body, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, values in (arrays | {"settings": np.array(json.dumps(settings))}).items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, values, allow_pickle=False)
    with replacing(path) as draft:
        draft.touch(0o600)
        checksum = hashlib.sha256(body.getbuffer()).hexdigest()
        draft.write_bytes(_MAGIC + f"{WATCH_STATE.version}\n{checksum}\n".encode() + body.getvalue())


class Saved(NamedTuple):
    path: Path
    arrays: Document
    settings: Document
    advice: str  # what to do if it does not fit


def load(path: Path, advice: str) -> Saved:
    first_line, checksum, body = (*path.read_bytes().split(b"\n", 2), b"", b"")[:3]
    version = first_line.removeprefix(_MAGIC)
    if not first_line.startswith(_MAGIC) or not version.isdigit():
        raise InputError(f"{path} is no nosgate state file, or is damaged. {advice}")
    require_known_version(int(version), WATCH_STATE.version, path)
    if hashlib.sha256(body).hexdigest().encode() != checksum:
        raise InputError(f"{path} is damaged: its checksum does not match. {advice}")
    with _fitting(path, advice), np.load(io.BytesIO(body), allow_pickle=False) as stored:
        arrays = WATCH_STATE.migrated(dict(stored), int(version), path)
        return Saved(path, arrays, json.loads(arrays["settings"].item()), advice)


def fill(engine: Any, saved: Saved) -> None:
    with _fitting(saved.path, saved.advice):
        _restored(engine, _ROOT, saved.arrays)


def restore(path: Path, engine: Any, settings: Document) -> None:
    """Only under the settings that it was saved with."""
    saved = load(path, "It was left as it is. Move it away to learn afresh, or name another with --state.")
    differing = [
        f"{key} = {saved.settings[key]} (now {value})"
        for key, value in settings.items()
        if saved.settings.get(key, value) != value
    ]
    if differing:
        raise InputError(
            f"{path} was learnt with other settings: {'; '.join(differing)}. Give those again. {saved.advice}"
        )
    fill(engine, saved)


@contextlib.contextmanager
def _fitting(path: Path, advice: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} does not fit this version of nosgate ({error}). {advice}") from None
