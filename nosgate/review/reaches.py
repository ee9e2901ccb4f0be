"""What a device reaches on the LAN that an intruder would: the shells, desktops and files of others, and other subnets."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import duckdb
import polars as pl

from nosgate.basics.addresses import service_text
from nosgate.basics.clock import MINUTE_US
from nosgate.basics.ports import DHCP_PORTS, DNS_PORT, ENCRYPTED_DNS_PORT, FIRST_EPHEMERAL_PORT, NTP_PORT
from nosgate.basics.units import device_label
from nosgate.model.alerts import Alert
from nosgate.model.notices import Notice
from nosgate.review.subnets import Subnets
from nosgate.store.database import query_text

_PORTS = {
    "FTP": [21],
    "SSH": [22],
    "Telnet": [23],
    "SMB": [139, 445],
    "AFP": [548],
    "rsync": [873],
    "NFS": [2049],
    "RDP": [3389],
    "VNC": [5900, 5901, 5902, 5903],
    "WinRM": [5985, 5986],
}
_SERVICES = {port: name for name, ports in _PORTS.items() for port in ports}
# Every device needs these, wherever their servers stand. The numbers are NetBIOS names, DHCPv6, SSDP, NAT-PMP, mDNS and LLMNR.
_UPKEEP_PORTS = [DNS_PORT, ENCRYPTED_DNS_PORT, NTP_PORT, *DHCP_PORTS, 137, 138, 546, 547, 1900, 5351, 5353, 5355]
_AROUND_AN_ALERT_US = MINUTE_US  # its times are those of the calls that it counts, which leaves out the answered ones
_MOST_HABITS = 1000  # of one device, since forged answers could add to them without end
_VISIT, _DEVICE = "subnet of ", "device "  # how the habits of a crossing begin
_TOLD = {"device": pl.String, "kind": pl.String, "peer_ip": pl.String, "port": pl.Int32}


class LocalCall(NamedTuple):
    """A row of `sql/select_local_calls.sql`."""

    device: str
    device_ip: str
    peer_ip: str
    holder: str | None
    proto: int
    port: int
    start_us: int
    is_answered: bool
    is_spared: bool


def local_calls(connection: duckdb.DuckDBPyConnection, alerts: Sequence[Alert]) -> list[LocalCall]:
    """Without those that an alert is about. So a scan is told once, and makes no habit of what it touched."""
    told = [
        (
            each.device,
            each.kind,
            each.peer_ip,
            each.port,
            each.began_us - _AROUND_AN_ALERT_US,
            each.last_us + _AROUND_AN_ALERT_US,
        )
        for each in alerts
    ]
    schema = _TOLD | {"from_us": pl.Int64, "until_us": pl.Int64}
    connection.register("told", pl.DataFrame(told, schema, orient="row").to_arrow())
    ports = {"named_ports": list(_SERVICES), "upkeep_ports": _UPKEEP_PORTS, "ephemeral_port": FIRST_EPHEMERAL_PORT}
    return list(map(LocalCall._make, connection.execute(query_text("select_local_calls"), ports).fetchall()))


class Reaches:
    """Each device's habits on the LAN. A peer is known by its device, so that another address of it is no news."""

    def __init__(self, habits: Iterable[tuple[str, str]], subnets: Subnets, leases: Iterable[tuple[str, str]]) -> None:
        """Both `habits` and `leases` have a device first."""
        self._subnets = subnets
        self.habits, self._addresses = _by_device(habits), _by_device(leases)

    def learn(self, call: LocalCall, peer_name: str | None) -> Notice | None:
        """Returns a notice if the call is the first of its sort."""
        known, service, peer = self.habits[call.device], _SERVICES.get(call.port), call.holder or call.peer_ip
        if len(known) >= _MOST_HABITS:
            return None
        # An address that was called before its device spoke is remembered as such.
        is_new_use = service is not None and not known & {f"{service} of {peer}", f"{service} of {call.peer_ip}"}
        if service:
            known.add(f"{service} of {peer}")
        is_new_crossing, subnet = False, self._subnets.of(call.peer_ip)
        if self._crosses(call):
            # Addresses are remembered in place of their subnets, since what is known of a subnet's size may change.
            visited = (each.removeprefix(_VISIT) for each in known if each.startswith(_VISIT))
            is_familiar = any(self._subnets.of(address) == subnet for address in visited)
            is_new_crossing = not is_familiar and f"{_DEVICE}{peer}" not in known
            known |= {f"{_DEVICE}{peer}"} if is_familiar else {f"{_DEVICE}{peer}", f"{_VISIT}{call.peer_ip}"}
        if not (is_new_use or is_new_crossing):
            return None
        whom, port = device_label(peer_name, call.peer_ip), service_text(call.proto, call.port)
        if is_new_use:
            said = f"has {'begun' if call.is_answered else 'tried'} to use {service} ({port}) on {whom}"
            said += f", in the subnet {subnet}, which it had never called" if is_new_crossing else ""
        else:
            verb = "called" if call.is_answered else "tried to call"
            said = f"has {verb} into the subnet {subnet} for the first time, to {whom} on {port}"
        kind = "local-service" if is_new_use else "other-subnet"
        return Notice(kind=kind, start_us=call.start_us, device=call.device, reason=f"{call.device_ip} {said}")

    def _crosses(self, call: LocalCall) -> bool:
        """Not if any other addresses of the two are neighbours, since a link may have several prefixes."""
        own, peers = (
            {self._subnets.of(address) for address in self._addresses[device or ""]}
            for device in (call.device, call.holder)
        )
        return self._subnets.are_apart(call.device_ip, call.peer_ip) and all(each.is_link_local for each in own & peers)


def _by_device(pairs: Iterable[tuple[str, str]]) -> dict[str, set[str]]:
    values = defaultdict(set)
    for device, value in pairs:
        values[device].add(value)
    return values
