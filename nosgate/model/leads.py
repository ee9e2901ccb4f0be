"""What deserves a look, though it raises no alert and gates nothing."""

from dataclasses import dataclass
from typing import Annotated

from nosgate.model.columns import DeviceKey, DeviceName, PeerName, PeerPort, Proto
from nosgate.model.record import About, Record, moment


@dataclass(kw_only=True)
class Lead(Record):
    rank: Annotated[int, About("From 1, within a capture or site.", low=1)]
    device: DeviceKey
    device_ip: Annotated[str, About("The device's address.")]
    peer_ip: Annotated[str, About("The peer. Of several addresses, the one most involved.")]
    peer_name: PeerName
    proto: Proto
    port: PeerPort
    score: Annotated[float, About("Higher deserves a look sooner. It is no probability.", low=0)]
    reason: Annotated[str, About("What stands out, in a sentence.")]
    began_us: Annotated[int, moment("The first traffic with that peer.")]
    last_us: Annotated[int, moment("The last.")]
    device_name: DeviceName = None


@dataclass(kw_only=True)
class Notice(Record):
    notice_id: Annotated[int, About("Tells it from the others.", low=0)] = 0
    kind: Annotated[str, About("`new-device`, `reachable` (from the Internet), `silent` or `outage`.")]
    start_us: Annotated[int, moment("When it began.")]
    end_us: Annotated[
        int | None, moment("When a silence or an outage ended. Null if it had not, and for the other kinds.")
    ] = None
    device: Annotated[str | None, About("As in `devices`. Null for an outage of several devices.")] = None
    device_ip: Annotated[str | None, About("The device's address.")] = None
    device_name: DeviceName = None
    reason: Annotated[str, About("What changed, in a sentence.")]
