"""The fields that several records share."""

from typing import Annotated

from nosgate.model.record import About

CaseId = Annotated[
    int | None,
    About("Shared by a device's related alerts and suspects. Null for other leads, and in a run before 0.3.0.", low=0),
]
DeviceKey = Annotated[str, About("The MAC or else the IP address that the device was first known by.")]
DeviceName = Annotated[str | None, About("The name that its owner gave it, or else its DHCP or mDNS host name.")]
PeerName = Annotated[str | None, About("The name that the device looked up, or gave in its TLS handshake.")]
Proto = Annotated[int, About("The IP protocol number.", sql_type="INTEGER", low=0, high=255)]
PeerPort = Annotated[
    int, About("The peer's port. Of several, the one most used.", sql_type="INTEGER", low=0, high=65_535)
]
