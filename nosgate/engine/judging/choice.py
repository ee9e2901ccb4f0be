"""Which judge each chosen detector gets."""

from nosgate.basics.arrays import Array
from nosgate.basics.errors import InputError
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.tracker import uplink_bps
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.flows import FlowJudge
from nosgate.engine.judging.interface import Finding, Judge
from nosgate.model.mutes import Mutes
from nosgate.paper.detectors import detector_class, judges_devices
from nosgate.paper.detectors.base import why_not_on_streams
from nosgate.settings.model import Settings

_UNSPARING = "without network.allow"


class _Unsparing(DeviceJudge):
    """Spared connections reach no rule, so it takes a second judge to tell how many alerts they would have raised."""

    unspared_alerts = 0

    def _findings(self, hits: Array) -> list[Finding]:
        self.unspared_alerts += sum(each.alert is not None and each.start_us >= 0 for each in super()._findings(hits))
        return []


def device_judges(
    settings: Settings, allowance: Allowance, up_bps: float, mutes: Mutes | None = None
) -> dict[str, Judge]:
    return {
        name: DeviceJudge(name, settings, allowance, up_bps, mutes=mutes)
        for name in settings.detectors
        if judges_devices(name)
    }


def capture_judges(settings: Settings, allowance: Allowance, mutes: Mutes) -> dict[str, Judge]:
    """On a capture, the paper's chain scores single flows in stages of its own."""
    up_bps = uplink_bps(settings.network)
    judges = device_judges(settings, allowance, up_bps, mutes)
    if judges and not allowance.is_empty:
        judges[_UNSPARING] = _Unsparing(_UNSPARING, settings, Allowance(()), up_bps)
    return judges


def unspared_alerts(judges: dict[str, Judge]) -> int:
    """As many as there would have been without `network.allow`, if that is set."""
    return sum(judge.unspared_alerts for judge in judges.values() if isinstance(judge, _Unsparing))


def stream_judges(settings: Settings, allowance: Allowance, mutes: Mutes) -> dict[str, Judge]:
    judges = device_judges(settings, allowance, uplink_bps(settings.network), mutes)
    for name in (name for name in settings.detectors if name not in judges):
        if reason := why_not_on_streams(detector_class(name)):
            raise InputError(f"`watch` cannot run the detector {name!r}: {reason}. So use `analyze` for it.")
        judges[name] = FlowJudge(name, settings, allowance)
    return judges
