"""A change in the network that an owner may want to know of. It is no alert, and gates nothing."""

from dataclasses import dataclass
from typing import Annotated

from nosgate.model.columns import DeviceName
from nosgate.model.record import About, Record, moment

REACH_KINDS = ("local-service", "other-subnet")  # a site sends these, since they may be an intruder's first steps
ADVICE_ON_A_REACH = (
    "If you have just set this up, nothing. If not, someone may be using the device to get at your others: "
    "unplug it, reset it and update it."
)


@dataclass(kw_only=True)
class Notice(Record):
    notice_id: Annotated[int, About("Tells it from the others.", low=0)] = 0
    kind: Annotated[
        str,
        About("`new-device`, `reachable` (from the Internet), `local-service`, `other-subnet`, `silent` or `outage`."),
    ]
    start_us: Annotated[int, moment("When it began.")]
    end_us: Annotated[
        int | None, moment("When a silence or an outage ended. Null if it had not, and for the other kinds.")
    ] = None
    device: Annotated[str | None, About("As in `devices`. Null for an outage of several devices.")] = None
    device_ip: Annotated[str | None, About("The device's address.")] = None
    device_name: DeviceName = None
    reason: Annotated[str, About("What changed, in a sentence.")]
