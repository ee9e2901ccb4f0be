"""Who is on the network, and who held an address when."""

from dataclasses import dataclass
from typing import Annotated, Literal

from nosgate.basics.units import device_label
from nosgate.model.columns import DeviceKey, DeviceName
from nosgate.model.profiles import PROFILES
from nosgate.model.record import About, Record, moment

DeviceState = Literal["judged", "learning", "silent", "allowed", "passive"]
STATE_WORDS: dict[DeviceState, str] = {
    "judged": "judged",
    "learning": "still learning",
    "silent": "not judged",
    "allowed": "allowed",
    "passive": "makes no calls",
}
_IN_ALL = "in all of its connections, whoever called."


@dataclass(kw_only=True)
class Device(Record):
    device: DeviceKey
    device_ip: Annotated[str | None, About("Its latest address: IPv4 if it has one.")]
    device_name: DeviceName = None
    vendor: Annotated[str | None, About("Who registered its MAC. Null for a random MAC, or a shared one.")]
    first_us: Annotated[int, moment("Its first packet.")]
    last_us: Annotated[int, moment("Its last packet, or in a flow log the start of its last record.")]
    judged_s: Annotated[
        float,
        About(
            "How long it was judged against its own history, until it last sent anything. Gaps do not count.",
            "s",
            low=0,
        ),
    ] = 0
    makes_calls: Annotated[
        bool, About("False for a host that only answers or is only called, as a router is. No rule sees it.")
    ] = False
    judged_from_us: Annotated[
        int | None, moment("When it had learnt, or last been relearnt. Null if it was never judged.")
    ] = None
    learns_until_us: Annotated[int | None, moment("When its learning ended or will end.")]
    is_allowed: Annotated[bool, About("Whether `network.allow` spares it, or all of its calls.")]
    state: Annotated[
        DeviceState,
        About(
            "`judged`, `learning`, `silent` (since it learnt), `allowed` or `passive` (it makes no calls).",
            sql_type="VARCHAR",
        ),
    ] = "learning"
    sent_bytes: Annotated[int | None, About(f"What it sent {_IN_ALL}", "bytes", low=0)] = None
    received_bytes: Annotated[int | None, About(f"What it received {_IN_ALL}", "bytes", low=0)] = None
    profile: Annotated[
        str | None,
        About(f"What it is taken for: {', '.join(f'`{name}`' for name in PROFILES)}. Null if that is not known."),
    ] = None
    is_profile_given: Annotated[bool, About("Whether its owner has set that.")] = False
    relearnt_us: int | None = None  # when its owner last asked for that

    @property
    def label(self) -> str:
        return device_label(self.device_name, self.device_ip or self.device)

    @property
    def taken_for(self) -> str | None:
        """Its profile, as a table shows it. That a router has shown no sign of being more than `small` says nothing."""
        if self.is_profile_given:
            return f"{self.profile} (set)"
        return None if self.state == "passive" and self.profile == "small" else self.profile

    @property
    def profile_means(self) -> str:
        return PROFILES[self.profile].means if self.profile else ""

    @property
    def not_judged(self) -> str:
        """Because of its profile."""
        return PROFILES[self.profile].not_judged if self.profile else ""


@dataclass(kw_only=True)
class Lease(Record):
    device: DeviceKey
    address: Annotated[str, About("An IP address that it used.")]
    from_us: Annotated[int, moment("Its first traffic with that address, since another device had it.")]
    until_us: Annotated[int, moment("Just after its last.")]
