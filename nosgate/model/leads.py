"""What deserves a look, though it raises no alert and gates nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from nosgate.basics.names import shown_name
from nosgate.basics.ports import WEB_PORTS
from nosgate.basics.units import device_label
from nosgate.model.alerts import Alert
from nosgate.model.columns import CaseId, DeviceKey, DeviceName, PeerName, PeerPort, Proto
from nosgate.model.mutes import Behaviour
from nosgate.model.record import About, Record, moment

# A lead's `party` is its peer, or one of these: look-ups that fail, and how those under one domain and uploads begin.
FAILURES, QUERIES, UPLOAD = "failures", "queries ", "upload "
_POOL = "pool "  # as sql/select_habits.sql calls the nameless addresses of one service
_CHANNELS, _ATTACKS = ("beacon", "dns"), ("scan", "guessing", "flood")  # kinds of alert
ADVICE_ON_A_SUSPECT = (
    "Find out which program on the device does this. If none of yours explains it, take the device off the network "
    "and have it checked."
)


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
    is_suspect: Annotated[bool, About("Whether it is strong enough to stand in the verdict, and is not muted.")] = False
    case_id: CaseId = None
    party: Annotated[
        str, About("Tells it from its device's other leads when its main address changes.", is_hidden=True)
    ] = ""
    mute_command: Annotated[str | None, About("The command that would mute a suspect.", only_in="site")] = None

    @property
    def device_label(self) -> str:
        return device_label(self.device_name, self.device_ip)

    @property
    def behaviour(self) -> Behaviour:
        """Failed look-ups are for ever other names, so only their resolver can be muted."""
        parties = [self.peer_name.lower()] if self.peer_name and self.party != FAILURES else []
        is_asking = self.party == FAILURES or self.party.startswith(QUERIES)
        kind = "dns" if is_asking else "upload" if self.party.startswith(UPLOAD) else "beacon"
        return Behaviour(self.device_ip, kind, [*parties, self.peer_ip])

    @property
    def deed(self) -> str:
        if self.party == FAILURES:
            return "asks for made-up domains"
        deed = "made a large upload to" if self.party.startswith(UPLOAD) else "keeps in touch with"
        return f"{deed} {shown_name(self.peer_name) if self.peer_name else self.peer_ip}"


def untold_leads(leads: Sequence[Lead], alerts: Sequence[Alert]) -> list[Lead]:
    """Those that no alert is about. A channel that moves has other addresses in its alert, but the same port."""
    return [lead for lead in leads if not any(is_about(each, lead) or _is_its_attack(each, lead) for each in alerts)]


def untold_suspects(leads: Sequence[Lead], alerts: Sequence[Alert]) -> list[Lead]:
    return untold_leads([lead for lead in leads if lead.is_suspect], alerts)


def lesser_leads(leads: Sequence[Lead], alerts: Sequence[Alert]) -> list[Lead]:
    """Those that are told neither as an alert nor as a suspect."""
    return untold_leads([lead for lead in leads if not lead.is_suspect], alerts)


def _is_its_attack(alert: Alert, lead: Lead) -> bool:
    """An attack that lasts looks like a habit too."""
    is_same_service = (alert.device, alert.proto, alert.port) == (lead.device, lead.proto, lead.port)
    return (
        alert.kind in _ATTACKS and is_same_service and (alert.peer_ip == lead.peer_ip or lead.party.startswith(_POOL))
    )


def is_about(alert: Alert, lead: Lead) -> bool:
    if lead.party.startswith(UPLOAD):
        is_same_peer = alert.peer_ip == lead.peer_ip or alert.peer_name == lead.peer_name is not None
        return alert.device == lead.device and alert.kind in ("upload", "flood") and is_same_peer
    if alert.device != lead.device or alert.kind not in _CHANNELS:
        return False
    if alert.kind == "dns":  # its peer is the resolver, and only its sentence names the domain
        return lead.party != FAILURES and lead.peer_name in alert.reason.replace(",", " ").split()
    if alert.peer_name or lead.peer_name:
        return alert.peer_name == lead.peer_name
    return alert.peer_ip == lead.peer_ip or alert.port == lead.port not in WEB_PORTS
