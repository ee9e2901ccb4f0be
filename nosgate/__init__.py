"""Label-free intrusion detection from traffic metadata, answered with a lower fair-queue weight.

The public API is what `__all__` lists. Every module below this one is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nosgate.basics.errors import CheckError, InputError, NosgateError

if TYPE_CHECKING:
    from nosgate.commands.api import analyze, query, run
    from nosgate.detectors import register_detector
    from nosgate.detectors.base import Batch, Detector
    from nosgate.detectors.contract import check_detector

__all__ = [
    "Batch",
    "CheckError",
    "Detector",
    "InputError",
    "NosgateError",
    "analyze",
    "check_detector",
    "query",
    "register_detector",
    "run",
]

# Imported on first use, so that `nosgate --help` loads no library.
_HOMES = {
    "Batch": "detectors.base",
    "Detector": "detectors.base",
    "analyze": "commands.api",
    "check_detector": "detectors.contract",
    "query": "commands.api",
    "register_detector": "detectors",
    "run": "commands.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nosgate' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nosgate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
