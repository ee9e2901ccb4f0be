"""What a household's world file may say."""

from typing import Literal, Self

from pydantic import Field, model_validator

from nosgate.basics.errors import unknown
from nosgate.paper.households.attacks import ATTACKS, usual_duration_s
from nosgate.settings.model import Section

SURPRISES = {
    "firmware": 120.0,
    "heavy-use": 8 * 3600.0,
    "rotation": 1.0,
    "outage": 3600.0,
    "call": 1200.0,
    "dead-server": 6 * 3600.0,
    "nat-traversal": 300.0,
    "busy-door": 8 * 3600.0,
    "upnp": 20.0,
    "searched": 120.0,
    "new-chat": 8 * 3600.0,
}  # with their usual lengths


class Resident(Section):
    name: str = Field(min_length=1, description="Its name.")
    behaviour: Literal["sensor", "hub", "camera", "speaker", "phone", "laptop"] = Field(
        description="`sensor`, `hub`, `camera`, `speaker`, `phone` or `laptop`."
    )
    joins_h: float = Field(default=0, ge=0, description="When it first appears.")


class Event(Section):
    device: str = Field(description="Whom it befalls.")
    kind: str = Field(description=f"An attack ({', '.join(ATTACKS)}) or a benign surprise ({', '.join(SURPRISES)}).")
    start_h: float = Field(ge=0, description="When it starts.")
    duration_s: float | None = Field(default=None, gt=0, description="Unset: what is usual for its kind.")
    quiet: bool = Field(default=False, description="An attack's quiet form.")

    @property
    def span_s(self) -> tuple[float, float]:
        usual_s = SURPRISES.get(self.kind) or usual_duration_s(self.kind, self.quiet)
        return self.start_h * 3600, self.start_h * 3600 + (self.duration_s or usual_s)


class Household(Section):
    format_version: int = Field(default=1, ge=1, description="The version of this file format.")
    kind: Literal["household"] = Field(description="Tells it from the paper's kind of world.")
    description: str = Field(default="", description="Free text.")
    hours: float = Field(ge=0.1, le=24 * 31, description="The horizon.")
    up_bps: float = Field(default=2e6, ge=1, description="The uplink's rate.")
    down_bps: float = Field(default=20e6, ge=1, description="The downlink's.")
    devices: list[Resident] = Field(min_length=1, max_length=240, description="The devices.")
    events: list[Event] = Field(default=[], description="Attacks and benign surprises.")

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [device.name for device in self.devices]
        if len(set(names)) < len(names):
            raise ValueError("two devices have the same name")
        if any(device.joins_h >= self.hours for device in self.devices):
            raise ValueError("a device joins after the world's end")
        for event in self.events:
            for what, name, known in (
                ("device", event.device, names),
                ("kind of event", event.kind, ATTACKS | SURPRISES),
            ):
                if name not in known:
                    raise ValueError(str(unknown(what, name, known)))
            if event.kind in ("upnp", "searched") and len(names) < 2:
                raise ValueError(f"the {event.kind} on {event.device} needs a second device")
            if event.span_s[1] > self.hours * 3600:
                raise ValueError(f"the {event.kind} on {event.device} ends after the world's {self.hours:g} hours")
        return self
