"""An alert. To add a column, add its field here, and a migration for the stored ones."""

from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from nosgate.basics.units import device_label
from nosgate.model.columns import CaseId, DeviceName, PeerName, PeerPort, Proto
from nosgate.model.record import About, Record, moment

# What a page draws: the count against its limit, and whom it was about.
Evidence = dict[str, Any]


@dataclass(kw_only=True)
class Alert(Record):
    """A judge says what happened. The engine adds the id, the device and the gate's times, and the store the rest."""

    alert_id: Annotated[int, About("Counts up from 0.", low=0)] = 0
    start_us: Annotated[int, moment("When the gateway could first have acted.")] = 0
    end_us: Annotated[int, moment("When its last gate ended. Pauses in between were not gated.")] = 0
    device: Annotated[str | None, About("As in `devices`. Null for a flow of no local device.")] = None
    device_ip: Annotated[str, About("The address that the device used.")]
    level: Annotated[str, About("What is gated: a `flow`, the `device`, or `none`.")]
    reason: Annotated[str, About("Why, in a sentence that has the totals of the whole incident.")] = ""
    detector: Annotated[str, About("The detector's name.")] = ""
    kind: Annotated[
        str,
        About("`flood`, `scan`, `guessing`, `dns`, `upload`, `connections`, `beacon`, `listed`, `other` or `score`."),
    ]
    peer_ip: Annotated[str, About("The peer most involved.")]
    proto: Proto
    port: PeerPort
    has_baseline: Annotated[bool, About("False if it was judged without one, as abnormal for any home device.")]
    peer_name: PeerName = None
    rule: Annotated[str | None, About("The rule that fired. Null for a flow's score and for a list.")] = None
    advice: Annotated[str | None, About("What that rule advises the owner to do.")] = None
    began_us: Annotated[
        int, moment("The first traffic of the misbehaviour itself. Null in a run of release 0.1.0.")
    ] = 0
    last_us: Annotated[int, moment("Its last traffic.")] = 0
    first_reason: Annotated[str, About("The sentence as it stood at `start_us`, which is what `watch` prints.")] = ""
    evidence: Annotated[Evidence | None, About("JSON. Null for a score.", is_hidden=True, sql_type="VARCHAR")] = None
    device_name: DeviceName = None
    case_id: CaseId = None
    is_muted: Annotated[
        bool, About("Whether a mute covered it while it ran. If so, it was not gated or sent.", only_in="site")
    ] = False
    gate: Annotated[
        str | None, About("`enforced`, `refused` or `lifted`. Null without `watch --enforce`.", only_in="site")
    ] = None
    import_id: Annotated[int, About("The import that raised it.", only_in="site", low=0)] = 0
    mute_command: Annotated[str | None, About("The command that would mute this behaviour.", only_in="site")] = None
    # The address, name or domain that most of it went to; none if it was scattered. A mute's peer is held against these.
    parties: list[str] = field(default_factory=list)

    @property
    def device_label(self) -> str:
        return device_label(self.device_name, self.device_ip)


class SoFar(NamedTuple):
    """The fields of an alert that grow with its incident."""

    reason: str
    began_us: int
    last_us: int
    evidence: Evidence
