"""nosgate's own nftables table and HTB queue. Commands are argument lists, and never pass through a shell."""

import ipaddress
import json
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from nosgate.basics.errors import InputError
from nosgate.settings.values import macs_and_networks
from nosgate.store.files import Document

TABLE = "inet nosgate"
HANDLE = "6e67"  # "ng". A root queue with this handle is ours.
_SETS = {"macs": "ether_addr"}
_SETS |= {f"devices{version}": f"ipv{version}_addr" for version in (4, 6)}
_SETS |= {f"flows{v}": f"ipv{v}_addr . inet_proto . inet_service . ipv{v}_addr . inet_service" for v in (4, 6)}
_SETS |= {f"portless{v}": f"ipv{v}_addr . inet_proto . ipv{v}_addr" for v in (4, 6)}
_MOST_ELEMENTS = 65_536
_FRAME_BYTES = 1514
_GATED_BUFFER_S = 0.2


class Element(NamedTuple):
    """Made only by the three functions below, which parse what they are given, or read back from nftables."""

    set_name: str
    value: str


def address_element(address: str) -> Element:
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return Element(f"devices{parsed.version}", str(parsed))


def mac_element(mac: int) -> Element:
    return Element("macs", mac.to_bytes(6).hex(":"))


def flow_element(src: str, proto: int, src_port: int, dst: str, dst_port: int) -> Element:
    source, destination = address_element(src), address_element(dst)
    version = source.set_name[-1]
    if src_port or dst_port:
        return Element(
            f"flows{version}", f"{source.value} . {proto:d} . {src_port:d} . {destination.value} . {dst_port:d}"
        )
    return Element(f"portless{version}", f"{source.value} . {proto:d} . {destination.value}")


@dataclass
class Firewall:
    is_dry_run: bool = False

    def set_up(
        self,
        rates_bps: dict[str, float | None],
        weight: float,
        allow: tuple[str, ...],
        replaces: bool,
        marks_only: bool,
    ) -> None:
        """Idempotent. Nothing is changed until every interface has been found fit."""
        roots = {interface: self._root_queue(interface) for interface in rates_bps}
        shaped = {
            name: rate for name, rate in rates_bps.items() if not marks_only and roots[name].get("kind") != "cake"
        }
        for interface, rate_bps in shaped.items():
            if roots[interface].get("handle", "0:") not in ("0:", f"{HANDLE}:") and not replaces:
                raise InputError(
                    f"{interface} already has someone else's {roots[interface]['kind']} queue. Add --replace-queue to "
                    "replace it, or --mark-only to keep it and mark gated packets CS1."
                )
            if rate_bps is None:
                raise InputError(
                    f"Shaping {interface} needs its rate: set network.up_bps for --wan and network.down_bps for --lan."
                )
        for interface, root in roots.items():
            if root.get("kind") == "cake" and root.get("options", {}).get("diffserv") == "besteffort":
                raise InputError(
                    f"CAKE on {interface} has one tin, so CS1 would do nothing. Use diffserv3, as layer_cake.qos does."
                )
        self.nft(_ruleset(allow, steers=bool(shaped), marks=len(shaped) < len(rates_bps)))
        for interface, rate_bps in shaped.items():
            self._shape(interface, int(rate_bps or 0), weight, is_ours=roots[interface].get("handle") == f"{HANDLE}:")

    def gate(self, gates: Iterable[tuple[Element, float, str]]) -> None:
        """Each element with its seconds and its device's address. Adding alone would not renew a timeout."""
        lines = []
        for (name, value), seconds, owner in gates:
            days, milliseconds = divmod(max(1, round(seconds * 1000)), 86_400_000)
            timed = (
                f'{value} timeout {f"{days}d" * (days > 0)}{milliseconds}ms comment "{address_element(owner).value}"'
            )
            lines += [
                f"{verb} element {TABLE} {name} {{ {what} }}"
                for verb, what in (("add", value), ("delete", value), ("add", timed))
            ]
        if lines:
            self.nft(lines)

    def gates(self) -> list[Document] | None:
        """None if nosgate's table is not there."""
        if not any(
            each.get("table", {}).get("name") == "nosgate"
            for each in self.read("nft", "-j", "list", "tables", "inet")["nftables"]
        ):
            return None
        found = []
        for own in (
            each["set"]
            for each in self.read("nft", "-j", "-n", "list", "table", *TABLE.split())["nftables"]
            if "set" in each
        ):
            for element in (each["elem"] for each in own.get("elem", ()) if isinstance(each, dict) and "elem" in each):
                value = element["val"]
                text = " . ".join(map(str, value["concat"])) if isinstance(value, dict) else value
                found.append(
                    {
                        "device_ip": element.get("comment"),
                        "set": own["name"],
                        "gated": text,
                        "seconds_left": element.get("expires"),
                    }
                )
        return found

    def lift(self, address: str) -> int:
        """End every gate of the device that has this address."""
        wanted, gates = address_element(address).value, self.gates() or []
        owners = {wanted} | {gate["device_ip"] for gate in gates if gate["gated"] == wanted}
        lifted = [gate for gate in gates if gate["device_ip"] in owners and re.fullmatch(r"[\w.: -]+", gate["gated"])]
        self.release(Element(gate["set"], gate["gated"]) for gate in lifted)
        return len(lifted)

    def release(self, elements: Iterable[Element]) -> None:
        # An element may expire meanwhile, and deleting one that is gone would fail them all.
        lines = [
            f"{verb} element {TABLE} {name} {{ {value} }}" for name, value in elements for verb in ("add", "delete")
        ]
        if lines:
            self.nft(lines)

    def remove(self) -> None:
        self.nft([f"add table {TABLE}", f"delete table {TABLE}"])
        for queue in self.read("tc", "-j", "qdisc", "show"):
            if queue.get("root") and (queue["kind"], queue["handle"]) == ("htb", f"{HANDLE}:"):
                self._change(["tc", "qdisc", "del", "dev", queue["dev"], "root"])

    def own_addresses(self) -> set[str]:
        """The gateway's IP and MAC addresses."""
        links = self.read("ip", "-j", "address")
        return {own["local"] for link in links for own in link.get("addr_info", ()) if "local" in own} | {
            link.get("address", "") for link in links
        }

    def read(self, *command: str) -> Any:
        return json.loads(_run(list(command), None) or "[]")

    def nft(self, lines: Iterable[str]) -> None:
        """One transaction."""
        self._change(["nft", "-f", "-"], "".join(f"{line}\n" for line in lines))

    def _change(self, command: list[str], script: str | None = None) -> None:
        if self.is_dry_run:
            print(shlex.join(command) + (f" <<'END'\n{script}END" if script else ""), file=sys.stderr, flush=True)
        else:
            _run(command, script)

    def _root_queue(self, interface: str) -> Document:
        if not re.fullmatch(r"\w[\w.@-]{0,14}", interface, re.ASCII):
            raise InputError(f"{interface!r} is no name of a network interface.")
        try:
            return next(
                (queue for queue in self.read("tc", "-j", "qdisc", "show", "dev", interface) if queue.get("root")), {}
            )
        except InputError:
            if self.is_dry_run:  # which may be made on another machine
                return {}
            raise

    def _shape(self, interface: str, rate_bps: int, weight: float, is_ours: bool) -> None:
        """Two classes that share the link by weight, each free to borrow all of it when the other is idle."""
        gated_bps = max(8, int(rate_bps * weight / (1 + weight)))

        def tc(kind: str, *rest: object) -> None:
            self._change(["tc", kind, "replace", "dev", interface, *map(str, rest)])

        if not is_ours:
            tc("qdisc", "root", "handle", f"{HANDLE}:", "htb", "default", 10)
        # The quantum is the weight for spare capacity, and HTB's own choice of it would flatten the ratio.
        normal_quantum = min(200_000, round(_FRAME_BYTES / weight))
        for parent, minor, own_bps, quantum in (
            ("", 1, rate_bps, normal_quantum),
            (1, 10, rate_bps - gated_bps, normal_quantum),
            (1, 20, gated_bps, _FRAME_BYTES),
        ):
            tc(
                "class",
                "parent",
                f"{HANDLE}:{parent}",
                "classid",
                f"{HANDLE}:{minor}",
                "htb",
                "rate",
                f"{own_bps}bit",
                "ceil",
                f"{rate_bps}bit",
                "quantum",
                quantum,
            )
        tc(
            "qdisc",
            "parent",
            f"{HANDLE}:20",
            "bfifo",
            "limit",
            max(4 * _FRAME_BYTES, int(rate_bps / 8 * _GATED_BUFFER_S)),
        )
        try:
            tc("qdisc", "parent", f"{HANDLE}:10", "fq_codel")
        except InputError:  # a kernel without it
            tc(
                "qdisc",
                "parent",
                f"{HANDLE}:10",
                "bfifo",
                "limit",
                max(4 * _FRAME_BYTES, int(rate_bps / 8 * _GATED_BUFFER_S)),
            )


def _ruleset(allow: tuple[str, ...], steers: bool, marks: bool) -> Iterator[str]:
    yield f"add table {TABLE}"
    for name, kind in _SETS.items():
        yield f"add set {TABLE} {name} {{ type {kind}; flags timeout; size {_MOST_ELEMENTS}; }}"
    yield f"add chain {TABLE} slow"
    # The forward hook sees LAN addresses in both directions, and never the gateway's own traffic.
    yield f"add chain {TABLE} forward {{ type filter hook forward priority mangle; policy accept; }}"
    yield from (f"flush chain {TABLE} {chain}" for chain in ("slow", "forward"))
    actions = [f"meta priority set {HANDLE}:20"] * steers + ["ip dscp set cs1", "ip6 dscp set cs1"] * marks
    yield from (f"add rule {TABLE} slow {action}" for action in actions)
    macs, networks = macs_and_networks(allow)
    yield from (f"add rule {TABLE} forward ether saddr {mac_element(mac).value} return" for mac in macs)
    for network in map(ipaddress.ip_network, networks):
        for end in ("saddr", "daddr"):
            yield f"add rule {TABLE} forward {'ip' if network.version == 4 else 'ip6'} {end} {network} return"
    yield f"add rule {TABLE} forward ether saddr @macs goto slow"
    for version, ip in ((4, "ip"), (6, "ip6")):
        for match in (
            f"{ip} saddr @devices{version}",
            f"{ip} daddr @devices{version}",
            f"{ip} saddr . meta l4proto . th sport . {ip} daddr . th dport @flows{version}",
            f"{ip} saddr . meta l4proto . {ip} daddr @portless{version}",
        ):
            yield f"add rule {TABLE} forward {match} goto slow"


def _run(command: list[str], script: str | None) -> str:
    try:
        done = subprocess.run(command, input=script or "", capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"Cannot run {command[0]} ({error}). Install nftables and iproute2.") from None
    if done.returncode:
        cause = done.stderr.strip().partition("\n")[0]
        raise InputError(
            f"`{shlex.join(command)}` failed: {cause}" + " It needs root or CAP_NET_ADMIN." * ("permitted" in cause)
        )
    return done.stdout
