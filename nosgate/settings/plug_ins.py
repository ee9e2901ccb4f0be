"""Detectors and rules from outside nosgate: where they are found, and which settings a detector takes."""

import inspect
import math
import re
import sys
import time
import typing
from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NamedTuple

from nosgate.basics.errors import InputError

ENTRY_POINT_GROUP = "nosgate.detectors"
_RESERVED = ("nos", "nos-plus", "kitnet", "autoencoder", "tinygru", "ewma", "none", "fifo", "oracle")
_SETTING_TYPES = (bool, int, float, str)
_registered: dict[str, object] = {}
LOADED_AT_NS = time.time_ns()  # before any plug-in, since each needs nosgate to be defined


class Option(NamedTuple):
    kind: Any
    default: bool | int | float | str | None


def register(name: str, detector: object) -> None:
    if name in _RESERVED:
        raise InputError(f"The name {name!r} is taken by nosgate. Register yours under another, such as 'my-{name}'.")
    if not re.fullmatch(r"[\w.-]+", name):
        raise InputError(f"{name!r} cannot name a detector: it holds more than letters, digits and ._-")
    _registered[name] = detector


def refuse_clashes(names: Iterable[str]) -> None:
    """Whoever installed a plug-in under one of nosgate's names would otherwise get our detector, and take it for theirs."""
    for name in (name for name in names if name in _RESERVED):
        for point in entry_points(group=ENTRY_POINT_GROUP, name=name):
            raise InputError(
                f"The name {name!r} is taken by nosgate, and the plug-in {point.value} has it too. Give its entry point "
                f"another name, such as 'my-{name}', install it again, and give that name in the setting `detectors`."
            )


def plug_in_names() -> list[str]:
    installed = entry_points(group=ENTRY_POINT_GROUP).names
    return sorted({*_registered, *installed} - set(_RESERVED))


def is_plug_in(name: str) -> bool:
    return name not in _RESERVED and name in plug_in_names()


def rule_entry_points() -> list[EntryPoint]:
    return sorted(entry_points(group="nosgate.rules"), key=lambda point: point.name)


def entry_module(name: str) -> str | None:
    """The module that its entry point names. None if it was registered at run time."""
    return None if name in _registered else entry_points(group=ENTRY_POINT_GROUP)[name].module


def load_plug_in(name: str) -> Any:
    if name in _registered:
        return _registered[name]
    point = entry_points(group=ENTRY_POINT_GROUP)[name]
    try:
        return point.load()
    except Exception as error:  # another package's import can fail in any way
        raise InputError(f"Cannot load the detector {name!r} from {point.value}: {error!r}.") from error


def _signature(detector: type) -> inspect.Signature:
    if sys.version_info >= (3, 14):  # there an annotation may name, without quotes, what only a type checker imports
        from annotationlib import Format

        return inspect.signature(detector, annotation_format=Format.FORWARDREF)
    return inspect.signature(detector)


def options_of(detector: Any) -> dict[str, Option]:
    """The arguments of its constructor, after the seed, whose default is a number, a text, a truth value or None."""
    if not inspect.isclass(detector):
        return {}
    try:
        hints = typing.get_type_hints(detector.__init__, include_extras=True)
    except (NameError, TypeError):  # an annotation that only a type checker can resolve
        hints = {}
    options = {}
    for name, parameter in list(_signature(detector).parameters.items())[1:]:
        default = parameter.default
        # Settings are passed by name and stored as JSON, which has no infinity.
        if parameter.kind is parameter.POSITIONAL_ONLY or (isinstance(default, float) and not math.isfinite(default)):
            continue
        if type(default) in _SETTING_TYPES:
            options[name] = Option(hints.get(name, type(default)), default)
        elif default is None and set(typing.get_args(hints.get(name))) & set(_SETTING_TYPES):
            options[name] = Option(hints[name], None)
    return options
