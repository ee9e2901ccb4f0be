"""Label-free intrusion detection from traffic metadata, answered with a lower fair-queue weight.

The public API is what `__all__` lists. Every module below this one is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nosgate.basics.errors import CheckError, InputError, NosgateError

if TYPE_CHECKING:
    from nosgate.commands.api import analyze, query, run
    from nosgate.engine.judging.examples import check_rule
    from nosgate.paper.detectors import register_detector
    from nosgate.paper.detectors.base import Batch, Detector
    from nosgate.paper.detectors.contract import check_detector
    from nosgate.rules.language.calls import Calls
    from nosgate.rules.language.rule import Limit, Rule

__all__ = [
    "Batch",
    "Calls",
    "CheckError",
    "Detector",
    "InputError",
    "Limit",
    "NosgateError",
    "Rule",
    "analyze",
    "check_detector",
    "check_rule",
    "query",
    "register_detector",
    "run",
]

# Imported on first use, so that `nosgate --help` loads no library.
_HOMES = {
    "Batch": "paper.detectors.base",
    "Calls": "rules.language.calls",
    "Detector": "paper.detectors.base",
    "Limit": "rules.language.rule",
    "Rule": "rules.language.rule",
    "analyze": "commands.api",
    "check_detector": "paper.detectors.contract",
    "check_rule": "engine.judging.examples",
    "query": "commands.api",
    "register_detector": "paper.detectors",
    "run": "commands.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nosgate' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nosgate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
