"""The detectors by name: the built-in ones, those of installed packages, and those registered at run time."""

import hashlib
import inspect
import os
import re
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING

from nosgate.errors import InputError, unknown

if TYPE_CHECKING:
    from nosgate.detectors.base import Detector

ENTRY_POINT_GROUP = "nosgate.detectors"
# Named, not imported, so that a run which finds everything stored never loads Numba.
BUILT_IN = {
    "nos": "nosgate.detectors.nos:NosDetector",
    "nos-plus": "nosgate.detectors.nos_plus:NosPlusDetector",
    "kitnet": "nosgate.detectors.kitnet:KitnetDetector",
    "autoencoder": "nosgate.detectors.autoencoder:AutoencoderDetector",
    "tinygru": "nosgate.detectors.tinygru:TinyGruDetector",
}
BUDGETED = "nos-plus"  # the one that acts on a budget of false alerts
REFERENCE_GATINGS = ("none", "fifo", "oracle")
_registered: dict[str, "type[Detector]"] = {}
_UNKNOWN_SOURCE = os.urandom(16)


def acting_quantile(detector: str, calibration_quantile: float) -> float | None:
    """The operating point whose gates are replayed and alerted on. None is the budget."""
    return None if detector == BUDGETED else calibration_quantile


def register_detector(name: str, detector: "type[Detector]") -> None:
    """Make `detector` available as `name` in this process. A package uses the entry point group instead."""
    if name in BUILT_IN or name in REFERENCE_GATINGS or not re.fullmatch(r"[\w.-]+", name):
        raise InputError(f"{name!r} cannot name a detector: it is taken, or holds more than letters, digits and ._-")
    _registered[name] = detector


def detector_class(name: str) -> "type[Detector]":
    from nosgate.detectors.base import Detector

    found: object = _registered.get(name)
    if found is None:
        points = {} if name in BUILT_IN else {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
        points |= {key: EntryPoint(key, target, ENTRY_POINT_GROUP) for key, target in BUILT_IN.items()}
        if name not in points or name in REFERENCE_GATINGS:
            raise unknown("detector", name, [*points, *_registered])
        try:
            found = points[name].load()
        except Exception as error:  # another package's import can fail in any way
            raise InputError(f"Cannot load the detector {name!r} from {points[name].value}: {error!r}.") from error
    if not (isinstance(found, type) and issubclass(found, Detector)):
        raise InputError(f"The detector {name!r} is no subclass of nosgate.Detector.")
    return found


def plug_in_versions(names: tuple[str, ...]) -> dict[str, str]:
    """A hash of each plug-in's source, so that editing one rebuilds its scores."""
    versions = {}
    for name in (name for name in names if name not in BUILT_IN):
        detector = detector_class(name)
        try:
            source = Path(inspect.getfile(detector)).read_bytes()
        except (OSError, TypeError):  # a notebook has no file, so nothing of it can be reused
            source = _UNKNOWN_SOURCE + repr(id(detector)).encode()
        versions[name] = hashlib.sha256(source + detector.__qualname__.encode()).hexdigest()[:16]
    return versions
