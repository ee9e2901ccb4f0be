"""Decide which device a packet belongs to, and which link it uses, from what earlier packets have shown."""

from typing import NamedTuple

from nosgate.udfs.hosts import (
    device_by_address,
    give_address,
    is_leased,
    is_shared,
    lodger_for,
    note_delivered,
    use_address,
)
from nosgate.udfs.jit import inner
from nosgate.udfs.knowledge import (
    DEVICE_BY_ADDRESS,
    DEVICE_BY_MAC,
    NO_CLAIM,
    ON_LINK,
    End,
    Knowledge,
    device_with_mac,
    find_claim,
    hold,
    holding_claim,
    is_router,
    learn,
    new_claim,
    new_device,
    note_sent,
    recall,
)
from nosgate.udfs.knowledge import NO_DEVICE as NO_DEVICE
from nosgate.udfs.sides import Site, is_group, is_ipv4, is_link_local, sides_of

UP, DOWN, LAN = range(3)


class Owner(NamedTuple):
    device: int
    hi: int  # the device's own address, which a forged packet does not show
    lo: int
    claim: int  # the one that the decision rests on, if any


@inner
def owner_of(known: Knowledge, site: Site, src: End, dst: End, ts_us: int) -> tuple[Owner, int]:
    """With the packet's clique. A packet belongs to its local end, or to its sender if it stays on the LAN."""
    sides, is_to_group = sides_of(known, site, src, dst, ts_us), is_group(dst)
    is_sent = sides.is_from_local
    if is_sent:
        clique = LAN if sides.is_to_local or is_to_group else UP
    elif sides.is_to_local and not is_to_group:
        clique = DOWN
    else:
        return _nobody(), LAN if is_to_group else UP
    own, other = (src, dst) if is_sent else (dst, src)

    if sides.is_forged:
        return _forger(known, src, ts_us), clique
    if own.mac == 0 and other.mac == 0:
        return Owner(device_by_address(known, own), own.hi, own.lo, NO_CLAIM), clique
    if own.mac == 0 or is_router(known, own.mac):
        owner = _through_router(known, own, clique, ts_us)
    else:
        owner = _on_link(known, own, is_sent, ts_us)
        if owner.device != NO_DEVICE and not sides.is_guess:
            learn(known, ON_LINK, own.hi, _subnet_lo(own), 1)
            if is_sent and clique == UP:
                device_with_mac(known, own.mac).is_host = True
    if clique == LAN and dst.mac != src.mac:
        row = find_claim(known.claims, dst.mac, dst.hi, dst.lo)
        if row != NO_CLAIM:
            note_delivered(device_with_mac(known, dst.mac), known.claims[row], ts_us)
    return owner, clique


@inner
def _nobody() -> Owner:
    return Owner(NO_DEVICE, 0, 0, NO_CLAIM)


@inner
def _subnet_lo(end: End) -> int:
    """The low half of its /24 or /64. Traffic shows no netmask, and these are what homes use."""
    return end.lo & ~0xFF if is_ipv4(end) else 0


@inner
def _at_its_own_address(known: Knowledge, device_id: int, end: End, claim: int) -> Owner:
    device = known.devices[device_id]
    if device.ipv4 != 0:
        return Owner(device_id, 0, device.ipv4, claim)
    if device.other_hi != 0 or device.other_lo != 0:
        return Owner(device_id, device.other_hi, device.other_lo, claim)
    return Owner(device_id, end.hi, end.lo, claim)


@inner
def _forger(known: Knowledge, src: End, ts_us: int) -> Owner:
    device_id = recall(known, DEVICE_BY_MAC, 0, src.mac)
    if is_shared(known.devices[device_id], ts_us):  # it may be anyone behind that MAC
        device_id = lodger_for(known, known.devices[device_id], src, False, ts_us)
    return _at_its_own_address(known, device_id, src, NO_CLAIM)


@inner
def _on_link(known: Knowledge, end: End, is_sent: bool, ts_us: int) -> Owner:
    if not is_sent and known.claims[find_claim(known.claims, end.mac, end.hi, end.lo)].sent_packets == 0:
        holder = holding_claim(known.claims, end.hi, end.lo)
        if holder != NO_CLAIM and known.claims[holder].mac != end.mac:  # it is on its way to the router's outer side
            return Owner(known.claims[holder].device, end.hi, end.lo, holder)
    host_id = recall(known, DEVICE_BY_MAC, 0, end.mac)
    if host_id == NO_DEVICE:
        host_id = recall(known, DEVICE_BY_ADDRESS, end.hi, end.lo)
        if not known.devices[host_id].is_routed:  # else a trunk has shown it through the router first
            host_id = new_device(known, DEVICE_BY_MAC, 0, end.mac)
        if host_id == NO_DEVICE:
            return _nobody()
        _give_mac(known, host_id, end.mac)
    row = use_address(known, host_id, end, is_sent, ts_us)
    claim = known.claims[row]
    if claim.is_held:
        return Owner(claim.device, end.hi, end.lo, row)
    return _at_its_own_address(known, claim.device, end, row)


@inner
def _give_mac(known: Knowledge, device_id: int, mac: int) -> None:
    learn(known, DEVICE_BY_MAC, 0, mac, device_id)
    known.devices[device_id].mac, known.devices[device_id].is_routed = mac, False


@inner
def _through_router(known: Knowledge, end: End, clique: int, ts_us: int) -> Owner:
    """The MAC says nothing here, so the address decides."""
    row = holding_claim(known.claims, end.hi, end.lo)
    if row != NO_CLAIM:
        return Owner(known.claims[row].device, end.hi, end.lo, row)
    router_id, is_new = recall(known, DEVICE_BY_MAC, 0, end.mac), recall(known, DEVICE_BY_ADDRESS, end.hi, end.lo) == 0
    is_routers = end.mac != 0 and clique == LAN and _is_routers_own(known, known.devices[router_id].ipv4, end)
    device_id = router_id if is_routers and is_new and router_id != NO_DEVICE else device_by_address(known, end)
    if device_id == NO_DEVICE:
        return _nobody()
    device = known.devices[device_id]
    if not is_routers or router_id not in (NO_DEVICE, device_id):
        device.is_routed = device.mac == 0
        return Owner(device_id, end.hi, end.lo, NO_CLAIM)
    _give_mac(known, device_id, end.mac)
    if not is_leased(end) or device.ipv4 == 0:
        give_address(device, end)
    row = find_claim(known.claims, end.mac, end.hi, end.lo) or new_claim(
        known.claims, device_id, end.mac, end.hi, end.lo
    )
    known.claims[row].device = device_id
    note_sent(known.claims[row], ts_us)
    hold(known.claims, row)
    return Owner(device_id, end.hi, end.lo, row)


@inner
def _is_routers_own(known: Knowledge, routers_ipv4: int, end: End) -> bool:
    """A router forwards nothing from the link's own subnet, where it has one IPv4 address."""
    has_another = is_ipv4(end) and routers_ipv4 >> 8 == end.lo >> 8 and routers_ipv4 != end.lo
    return is_link_local(end) or (recall(known, ON_LINK, end.hi, _subnet_lo(end)) != 0 and not has_another)
