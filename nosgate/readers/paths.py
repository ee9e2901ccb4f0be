"""The files that a user's arguments stand for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nosgate.basics.errors import InputError

FileName = str | os.PathLike[str]


class InputFile(NamedTuple):
    name: str
    is_from_folder: bool = False


def in_natural_order(name: FileName) -> str:
    """A key by which numbers in names sort by value, as rotated captures need."""
    return re.sub(r"\d+", lambda run: run[0].zfill(20), os.fspath(name))


def members_of(folder: Path) -> list[Path]:
    """Its files at any depth, other than the hidden ones."""
    found = (path for path in folder.rglob("*") if path.is_file())
    shown = (path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts))
    return sorted(shown, key=in_natural_order)


def expand(names: Sequence[FileName]) -> list[InputFile]:
    """Files and the files of folders, each once."""
    found: dict[Path, InputFile] = {}
    for name in (os.fspath(given) for given in names):
        path = Path(name)
        if name != "-" and not path.exists():
            raise InputError(f"Cannot read {name}: no such file or folder.")
        members = [path]
        if path.is_dir():
            members = members_of(path)
            if not members:
                raise InputError(f"The folder {name} holds no files.")
        for member in members:
            found.setdefault(member.resolve(), InputFile(str(member), member is not path))
    if not found:
        raise InputError("Name at least one file.")
    return list(found.values())
