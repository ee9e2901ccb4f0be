"""What the owner says that devices are: in `alerts.profiles`, or by a site's command, which wins."""

import json
from collections.abc import Mapping, Sequence

from nosgate.basics.arrays import Array, json_bytes
from nosgate.engine.identity.identities import Identities
from nosgate.engine.identity.knowledge import NO_DEVICE
from nosgate.settings.values import parse_mac, parse_profile


class GivenProfiles:
    """An address stands for the first device that is found with it, so that its next holder is not judged less."""

    STATE = ("saved",)

    def __init__(self, entries: Sequence[str], identities: Identities) -> None:
        self._entries, self._identities = dict(map(parse_profile, entries)), identities
        self._devices: dict[str, str] = {}  # by the address or MAC of an entry
        self.by_command: Mapping[str, str] = {}  # by device. The site's database keeps these.

    @property
    def saved(self) -> Array:
        return json_bytes(self._devices)

    @saved.setter
    def saved(self, saved: Array) -> None:
        self._devices = {key: device for key, device in json.loads(saved.tobytes()).items() if key in self._entries}

    @property
    def by_setting(self) -> dict[str, str]:
        """By device."""
        return {self._devices[key]: profile for key, profile in self._entries.items() if key in self._devices}

    @property
    def unmatched(self) -> list[str]:
        """A sentence for each entry that stands for no device yet."""
        keys = (key for key in self._entries if key not in self._devices)
        return [f"alerts.profiles names {key}, and no local device has been seen with that address." for key in keys]

    def by_id(self, now_us: int) -> dict[int, str]:
        """It first looks for the entries' devices, in the traffic from `now_us` on."""
        known = self._identities.known
        for key in self._entries:
            if (mac := parse_mac(key)) is not None:
                device_id = known.by_mac.get(mac, NO_DEVICE)
            else:
                device_id = NO_DEVICE if key in self._devices else self._first_holder(key, now_us)
            if device := self._identities.name(device_id):
                self._devices[key] = device
        if not (given := self.by_setting | dict(self.by_command)):
            return {}
        return {device.id: given[device.name] for device in known.devices.values() if device.name in given}

    def _first_holder(self, address: str, now_us: int) -> int:
        leases = self._identities.leases
        if leases.holder_of(address) == NO_DEVICE:
            return NO_DEVICE
        ends = (
            (end_us, each) for each in self._identities.known.devices for _, end_us in leases.times_held(address, each)
        )
        return min((end for end in ends if end[0] > now_us), default=(0, NO_DEVICE))[1]
