"""What a world file may say."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from nosgate.basics.clock import WINDOW_S
from nosgate.basics.errors import unknown
from nosgate.paper.households.spec import Household
from nosgate.settings.load import parse_toml, validated
from nosgate.settings.model import Section
from nosgate.store.files import Document

MIN_PACKET_BYTES, MAX_PACKET_BYTES = 60, 1500


class Preamble(Section):
    """The keys that either kind of world may have beside its own."""

    extends: Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)] = Field(
        default=[],
        description="A world's id or a path ending in `.toml`, or a list of them. This file changes what they say.",
    )
    settings: dict[str, Any] = Field(
        default={}, description="Settings for every run of this world. The user's own settings win over them."
    )


class FlowSpec(Section):
    process: Literal["poisson", "periodic", "bursty"] = Field(description="`poisson`, `periodic` or `bursty`.")
    rate_pps: float = Field(gt=0, le=10_000, description="Its mean packet rate.")
    size_bytes: float = Field(ge=MIN_PACKET_BYTES, le=MAX_PACKET_BYTES, description="Its mean packet size.")
    size_cv: float = Field(default=0.3, ge=0, le=2, description="The sizes' standard deviation over their mean.")
    jitter: float = Field(default=0.1, ge=0, le=10, description="`periodic`: each packet's jitter, in periods.")
    burst_packets: float = Field(default=5, ge=1, le=1000, description="`bursty`: the mean length of a burst.")
    burst_gap_s: float = Field(default=0.02, gt=0, le=10, description="`bursty`: the mean gap inside one.")
    dns_every_s: float | None = Field(default=None, gt=0, description="The mean time between DNS exchanges.")
    tls_every_s: float | None = Field(default=None, gt=0, description="The mean time between TLS handshakes.")
    proto: int = Field(default=6, ge=0, le=255, description="Its IP protocol.")
    port: int = Field(default=443, ge=0, le=65_535, description="The server's port.")


class DeviceSpec(Section):
    name: str = Field(min_length=1, description="Its name.")
    kind: str = Field(alias="class", description="One of `classes`. The device has each of that class's flows.")
    cliques: list[int] = Field(description="The clique of each of those flows, counted from 0.")
    scale: float = Field(default=1, gt=0, le=1000, description="Multiplies its packet rates.")


class ContentionSpec(Section):
    link_bps: float = Field(default=1e6, ge=1, description="The rate of each clique's link.")
    density: float = Field(default=0.25, gt=0, le=1, description="The share of a clique's pairs that have a weight.")
    spectral_radius: float = Field(default=0.9, gt=0, description="ρ(W) of each clique.")
    seed: int = Field(
        default=0,
        ge=0,
        description="Draws W, which the run's seed does not change. Worlds that share it draw the same traffic.",
    )


class IncidentSpec(Section):
    device: str = Field(description="The device that is taken over.")
    flow: str = Field(description="Which of its flows.")
    start_s: float = Field(
        ge=0,
        multiple_of=WINDOW_S,
        description="When, inside the test segment: by default the last 30%.",
    )
    duration_s: float = Field(gt=0, multiple_of=WINDOW_S, description="For how long.")
    load_factor: float = Field(gt=0, le=1000, description="R_min, as a multiple of the flow's own bytes.")
    epsilon_s: float = Field(ge=0, description="ε.")
    delta_q_s: float = Field(description="δ_q.")
    burst_packets: float = Field(default=4, ge=1, le=1000, description="The mean length of the proposal's bursts.")
    burst_gap_s: float = Field(default=0.005, gt=0, le=10, description="The mean gap inside them.")


class Flow(NamedTuple):
    device_id: int
    device: DeviceSpec
    name: str
    spec: FlowSpec
    clique_id: int


class World(Section):
    format_version: int = Field(default=1, ge=1, description="The version of this file format.")
    description: str = Field(default="", description="Free text.")
    windows: int = Field(ge=100, le=10_000_000, description="The horizon H, in windows of 250 ms.")
    classes: dict[str, dict[str, FlowSpec]] = Field(description="The flows of each class of device, by name.")
    devices: list[DeviceSpec] = Field(min_length=1, max_length=60_000, description="The devices.")
    contention: ContentionSpec = Field(default=ContentionSpec(), description="The links and W.")
    incidents: list[IncidentSpec] = Field(default=[], description="The attacks.")

    @property
    def flows(self) -> list[Flow]:
        return [
            Flow(device_id, device, name, spec, clique_id)
            for device_id, device in enumerate(self.devices)
            for (name, spec), clique_id in zip(self.classes[device.kind].items(), device.cliques, strict=True)
        ]

    def flow_of(self, incident: IncidentSpec) -> int:
        names = [f"{flow.device.name}/{flow.name}" for flow in self.flows]
        wanted = f"{incident.device}/{incident.flow}"
        if wanted not in names:
            raise ValueError(str(unknown("device/flow of an incident", wanted, names)))
        return names.index(wanted)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for device in self.devices:
            if device.kind not in self.classes:
                raise ValueError(str(unknown("class", device.kind, self.classes)))
            flows = len(self.classes[device.kind])
            if not flows or len(device.cliques) != flows or not all(0 <= index < 4096 for index in device.cliques):
                raise ValueError(f"{device.name} needs one clique, from 0 to 4095, for each of its {flows} flows")
        if len({device.name for device in self.devices}) < len(self.devices):
            raise ValueError("two devices have the same name")
        if len({self.flow_of(incident) for incident in self.incidents}) < len(self.incidents):
            raise ValueError("two incidents take over the same flow")
        for incident in self.incidents:
            if incident.start_s + incident.duration_s > self.windows * WINDOW_S:
                raise ValueError(
                    f"the incident on {incident.device} ends after the world's {self.windows * WINDOW_S} s"
                )
        return self


def world_from(values: Document, origin: object) -> World | Household:
    if "kind" in values:
        return validated(Household, values, f"world {origin}")
    return validated(World, values, f"world {origin}")


def parse_world(traffic: str, origin: object) -> World | Household:
    """From a `WorldFile`'s `traffic`."""
    return world_from(parse_toml(traffic, origin), origin)
