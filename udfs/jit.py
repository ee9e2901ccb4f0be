"""The one way kernels are compiled, and where their machine code is kept."""

import functools
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from nosgate.udfs.progress import show_compiling

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives what NumPy gives, and no kernel needs the entry point for C that Numba would compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

show_compiling()

_IMPORT = re.compile(r"^from nosgate\.udfs(?:\.(\w+) import .*| import (.*))$", re.MULTILINE)


def _sources(module: str) -> set[Path]:
    """The module's file, and those of all the kernels that it may call."""
    path = Path(__file__).with_name(f"{module}.py")
    named = (name for one, several in _IMPORT.findall(path.read_text("utf-8")) for name in (one or several).split(","))
    return {path}.union(*(_sources(name.split()[0]) for name in named))


@functools.cache
def _say_that_it_takes_longer() -> None:
    logging.getLogger("nosgate").info("This first run takes a minute or two longer, to compile for your processor.")


@functools.cache
def _say_that_nothing_is_kept() -> None:
    logging.getLogger("nosgate").info(
        "Every run compiles for a minute, because ~/.cache cannot be written. Set NUMBA_CACHE_DIR to a folder that can."
    )


@functools.cache
def _cache_folder(module: str) -> str | None:
    # Numba misses edits to a callee in another file, and does not key on bounds checks, so the name covers both.
    digest = hashlib.sha256(repr(numba.config.BOUNDSCHECK).encode())
    for source in sorted(_sources(module)):
        digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache)):
        folder = Path(root, "nosgate", digest.hexdigest()[:16])
        is_new = not folder.exists()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if is_new:
            _say_that_it_takes_longer()
        return str(folder)
    _say_that_nothing_is_kept()
    return None


def _compiled(function: Function, **options: bool) -> Function:
    folder = _cache_folder(function.__module__.rpartition(".")[2])
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or users_folder
    try:
        return cast(Function, numba.njit(cache=folder is not None, nogil=True, **_OPTIONS, **options)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def kernel(function: Function) -> Function:
    """Compile on first use, and cache the result wherever a folder is writable."""
    return _compiled(function, _nrt=True)


def lean(function: Function) -> Function:
    """A kernel that makes and returns no array. It counts no references, which otherwise take half its time."""
    return _compiled(function, _nrt=False)


def inner(function: Function) -> Function:
    """Like `lean`, for a function that only kernels call. It compiles sooner, since it needs no entry point for Python."""
    return cast(Function, register_jitable(_nrt=False, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a helper into its callers, which spares them the reference counting of its array arguments.

    It is compiled anew for each call, so prefer `inner`.
    """
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def grown(array: Array, length: int, fill: float = 0) -> Array:
    """`array` itself if it has `length` rows, else a copy with room to spare."""
    if len(array) >= length:
        return array
    larger = np.zeros((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)  # which takes no memory until used
    if fill:
        larger[:] = fill
    larger[: len(array)] = array
    return larger
