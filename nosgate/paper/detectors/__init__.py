"""The detectors by name: the built-in ones, those of installed packages, and those registered at run time."""

import pkgutil
from typing import TYPE_CHECKING

from nosgate.basics.errors import InputError, unknown
from nosgate.settings import plug_ins

if TYPE_CHECKING:
    from nosgate.paper.detectors.base import Detector
    from nosgate.paper.features.group import Links
    from nosgate.settings.model import Settings

# Named, not imported, so that a run which finds everything stored never loads Numba.
BUILT_IN = {
    "nos": "nosgate.paper.detectors.nos:NosDetector",
    "nos-plus": "nosgate.paper.detectors.nos_plus:NosPlusDetector",
    "kitnet": "nosgate.paper.detectors.kitnet:KitnetDetector",
    "autoencoder": "nosgate.paper.detectors.autoencoder:AutoencoderDetector",
    "tinygru": "nosgate.paper.detectors.tinygru:TinyGruDetector",
    "ewma": "nosgate.paper.detectors.ewma:EwmaDetector",
}
DEFAULT_IN_WORLDS, DEFAULT_ON_TRAFFIC = "nos", "nos-plus"
_JUDGING_DEVICES = frozenset({"nos-plus"})


def judges_devices(detector: str) -> bool:
    """Whether it also judges whole devices by the rules, and so acts on a budget of false alerts."""
    return detector in _JUDGING_DEVICES


def acting_quantile(detector: str, calibration_quantile: float) -> float | None:
    """The operating point whose gates are replayed and alerted on. None is the budget."""
    return None if judges_devices(detector) else calibration_quantile


def register_detector(name: str, detector: "type[Detector]") -> None:
    """Make `detector` available as `name` in this process. A package uses the entry point group instead."""
    plug_ins.register(name, detector)


def detector_class(name: str) -> "type[Detector]":
    from nosgate.paper.detectors.base import Detector

    if plug_ins.is_plug_in(name):
        found = plug_ins.load_plug_in(name)
    elif name in BUILT_IN:
        found = pkgutil.resolve_name(BUILT_IN[name])
    else:
        raise unknown("detector", name, [*BUILT_IN, *plug_ins.plug_in_names()])
    if not (isinstance(found, type) and issubclass(found, Detector)):
        raise InputError(f"The detector {name!r} is no subclass of nosgate.Detector.")
    return found


def new_detector(name: str, seed: int, settings: "Settings", links: "Links") -> "Detector":
    """An untrained one, with its own settings."""
    if plug_ins.is_plug_in(name):
        return detector_class(name)(seed, **settings.of_plug_in(name))
    return detector_class(name)._configured(seed, settings, links)
