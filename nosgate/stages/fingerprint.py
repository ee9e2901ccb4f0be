"""Tell when a plug-in's code has changed, so that its stored scores are not taken for current."""

import ast
import functools
import importlib.machinery
import importlib.metadata
import importlib.util
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from nosgate.paper.detectors import BUILT_IN, detector_class
from nosgate.settings import plug_ins
from nosgate.store.files import hash_file, hash_of

# An installed package with more modules than this is a library, such as NumPy, and is known by its version.
_MOST_MODULES = 100
_CODE_SUFFIXES = (".py", *importlib.machinery.EXTENSION_SUFFIXES)
_NEVER_EDITED = {"nosgate", *sys.stdlib_module_names}


class Fingerprint(NamedTuple):
    on_disk: str  # of its files as they are now
    as_loaded: str  # the same, unless this process may be running other code than those files hold


def plug_in_fingerprints(detectors: Iterable[str]) -> dict[str, Fingerprint]:
    """Of those that are not built in. An unknown name is refused."""
    outside = (name for name in detectors if name not in BUILT_IN)
    return {name: fingerprint(detector_class(name), plug_ins.entry_module(name)) for name in outside}


def rules_fingerprint() -> str:
    """Of the rules that other packages offer, and of all that those import."""
    points = plug_ins.rule_entry_points()
    files, libraries = _reached([point.module for point in points])
    return hash_of([[point.value for point in points], sorted(map(hash_file, files)), libraries])[:16]


def fingerprint(detector: type, entry_module: str | None = None) -> Fingerprint:
    """Of the packages that offer the detector, define it and define its bases, and of all that those import."""
    home = sys.modules.get(detector.__module__)
    own_file, names = getattr(home, "__file__", None), list(vars(home).values()) if home else []
    # A script or a notebook is in no package, so what it uses is read from its names as well.
    modules = [entry_module or "", *(base.__module__ for base in detector.__mro__), *map(_home_of, names)]
    script = [Path(own_file)] if own_file and Path(own_file).is_file() else []
    files, libraries = _reached([*modules, *(name for path in script for name in _imported_by(path))])
    files.update(script)
    on_disk = hash_of([detector.__qualname__, sorted(map(hash_file, files)), libraries])[:16]

    # Files do not tell what a notebook's cell holds, what a function made a class from, or whether an edit was loaded.
    is_in_a_file = script and (entry_module or any(value is detector for value in names))
    is_edited = any(plug_ins.LOADED_AT_NS < path.stat().st_mtime_ns <= time.time_ns() for path in files)
    return Fingerprint(on_disk, on_disk if is_in_a_file and not is_edited else f"{on_disk}-{_token_of(detector)}")


@functools.cache
def _token_of(_detector: type) -> str:
    """The same for as long as this process has this very class, and never again."""
    return secrets.token_hex(8)


def _home_of(value: object) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    return str(getattr(value, "__module__", "")) if callable(value) else ""


def _reached(modules: Iterable[str]) -> tuple[set[Path], dict[str, list[str]]]:
    """The files of the top-level packages that these modules lead to, and the versions of the libraries among them."""
    files: set[Path] = set()
    libraries, seen, waiting = {}, {"", "__main__", *_NEVER_EDITED}, list(modules)
    while waiting:
        package = waiting.pop().partition(".")[0]
        if package in seen:
            continue
        seen.add(package)
        if _is_library(package):
            libraries[package] = [importlib.metadata.version(name) for name in _distributions().get(package, ())]
            continue
        files.update(own := _files_of(package))
        waiting += [name for path in own if path.suffix == ".py" for name in _imported_by(path)]
    return files, libraries


@functools.cache
def _is_library(package: str) -> bool:
    own = _files_of(package)
    return len(own) > _MOST_MODULES and bool({"site-packages", "dist-packages"} & set(own[0].parts))


def _files_of(package: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
    paths = [path for folder in folders for path in folder.rglob("*")] if folders else [Path(spec.origin or "")]
    return [path for path in paths if path.name.endswith(_CODE_SUFFIXES) and path.is_file()]


def _imported_by(path: Path) -> Iterator[str]:
    """Also the imports inside functions. A relative one stays in its package, all of which counts anyway."""
    for node in _import_statements(path, hash_file(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif node.level == 0 and node.module:
            yield node.module


@functools.cache
def _import_statements(path: Path, _sha256: str) -> list[ast.Import | ast.ImportFrom]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return []
    return [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]


@functools.cache
def _distributions() -> dict[str, list[str]]:
    return dict(importlib.metadata.packages_distributions())
