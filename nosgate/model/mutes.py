"""An owner's word that some behaviour of a device is fine."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from nosgate.basics.units import device_label
from nosgate.model.alerts import Alert


class Behaviour(NamedTuple):
    """What a mute is held against."""

    device_ip: str
    kind: str
    parties: list[str]  # the address, name or domain that most of it went to; none if it was scattered

    @classmethod
    def of(cls, alert: Alert) -> "Behaviour":
        return cls(alert.device_ip, alert.kind, alert.parties)


class Mute(NamedTuple):
    mute_id: int
    device: str  # as in the table `devices`, or the address of a device that had not been seen
    kind: str | None
    peer: str | None  # an address, or a domain with all names under it
    until_us: int | None
    # These are for its owner, as they were when it was read.
    device_ip: str | None = None
    device_name: str | None = None
    has_ended: bool = False

    @property
    def device_label(self) -> str:
        return device_label(self.device_name, self.device_ip or self.device)

    @property
    def text(self) -> str:
        about = f" about {self.peer}" if self.peer else ""
        return f"{self.kind or 'all'} alerts of {self.device_label}{about}"

    def covers(self, device: str | None, behaviour: Behaviour, at_us: int) -> bool:
        is_in_force = self.until_us is None or at_us < self.until_us
        is_its_device = self.device in (device, behaviour.device_ip)
        return is_in_force and is_its_device and self.kind in (None, behaviour.kind) and self.has_peer(behaviour)

    def has_peer(self, behaviour: Behaviour) -> bool:
        return self.peer is None or any(
            each == self.peer or each.endswith(f".{self.peer}") for each in behaviour.parties
        )


class Mutes:
    """Those of a site. Its engine and its judges share one of these, so that a change reaches them all."""

    def __init__(
        self, device_name: Callable[[int], str | None] = lambda _: None, shown_us: Callable[[int], int] = int
    ) -> None:
        """`shown_us` turns a time of the engine's clock into one of the traffic's, by which mutes end."""
        self._device_name, self._shown_us = device_name, shown_us
        self.listed: list[Mute] = []

    def covering(self, device_id: int, behaviour: Behaviour, at_us: int) -> list[Mute]:
        if not self.listed:
            return []
        return covering(self.listed, self._device_name(device_id), behaviour, self._shown_us(at_us))


def covering(mutes: Iterable[Mute], device: str | None, behaviour: Behaviour, at_us: int) -> list[Mute]:
    return [mute for mute in mutes if mute.covers(device, behaviour, at_us)]
