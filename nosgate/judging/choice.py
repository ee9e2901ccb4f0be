"""Which judge each chosen detector gets."""

from nosgate.basics.errors import InputError
from nosgate.detectors import detector_class, judges_devices
from nosgate.detectors.base import why_not_on_streams
from nosgate.judging.devices import DeviceJudge
from nosgate.judging.flows import FlowJudge
from nosgate.judging.interface import Judge
from nosgate.response.mutes import Mutes
from nosgate.settings.model import Settings
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.tracker import uplink_bps


def device_judges(
    settings: Settings, allowance: Allowance, up_bps: float, mutes: Mutes | None = None
) -> dict[str, Judge]:
    """All that a stored trace needs, since there the paper's chain scores flows in stages of its own."""
    return {
        name: DeviceJudge(name, settings, allowance, up_bps, mutes=mutes)
        for name in settings.detectors
        if judges_devices(name)
    }


def stream_judges(settings: Settings, allowance: Allowance, mutes: Mutes) -> dict[str, Judge]:
    judges = device_judges(settings, allowance, uplink_bps(settings.network), mutes)
    for name in (name for name in settings.detectors if name not in judges):
        if reason := why_not_on_streams(detector_class(name)):
            raise InputError(f"`watch` cannot run the detector {name!r}: {reason}. So use `analyze` for it.")
        judges[name] = FlowJudge(name, settings, allowance)
    return judges
