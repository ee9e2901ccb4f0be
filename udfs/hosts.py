"""Decide what it means when a known MAC shows another address: a move, a forgery, or a device behind a repeater.

The three look alike in their first packet, and what follows tells them apart. After a move the old address falls
silent. A forged address gets nothing delivered to the forger's MAC. Behind a repeater both addresses are answered, and
both stay in use. The first device that was seen with a MAC is its host, and any others are its lodgers.
"""

from typing import Any

from nosgate.udfs.jit import inner, lean
from nosgate.udfs.knowledge import (
    DEVICE_BY_ADDRESS,
    DEVICE_BY_MAC,
    LAPSE_US,
    NO_CLAIM,
    NO_DEVICE,
    End,
    Knowledge,
    find_claim,
    hold,
    holding_claim,
    is_within,
    new_claim,
    new_device,
    note_sent,
    recall,
)
from nosgate.udfs.sides import is_ipv4, is_link_local

_HOUR_US = 3600 * 1_000_000
# An old address may be seen this long after the new one without being in use, since records' times are not exact.
OVERLAP_US = 2_000_000
# An address becomes a device's home after this long. A neighbour behind the same MAC would have spoken by then.
_SETTLING_US = 6 * _HOUR_US
# A MAC is shared until no lodger has opened a flow for this long.
_SHARING_US = 24 * _HOUR_US
# The most new addresses that one MAC may show within LAPSE_US, and the most new devices believed to be behind it within
# _SHARING_US. No home has this many behind one repeater.
MOST_NEW = 32


@inner
def is_leased(end: End) -> bool:
    """Whether a device has one such address at a time. Of IPv6 and link-local ones it has several."""
    return is_ipv4(end) and not is_link_local(end)


@lean
def is_shared(host: Any, ts_us: int) -> bool:
    return is_within(_SHARING_US, host.shared_us, ts_us)


@inner
def _shows_too_many(host: Any, ts_us: int) -> bool:
    return bool(host.new_addresses > MOST_NEW) and is_within(LAPSE_US, host.counting_since_us, ts_us)


@lean
def give_address(device: Any, end: End) -> None:
    if is_leased(end):
        device.ipv4 = device.home_ipv4 = end.lo
    elif not is_link_local(end) or device.other_hi == device.other_lo == 0:
        device.other_hi, device.other_lo = end.hi, end.lo


@inner
def device_by_address(known: Knowledge, end: End) -> int:
    device_id = recall(known, DEVICE_BY_ADDRESS, end.hi, end.lo)
    if device_id == NO_DEVICE:
        device_id = new_device(known, DEVICE_BY_ADDRESS, end.hi, end.lo)
        if device_id != NO_DEVICE:
            give_address(known.devices[device_id], end)
    return device_id


@inner
def note_delivered(host: Any, claim: Any, ts_us: int) -> None:
    host.is_answered = True
    if not _shows_too_many(host, ts_us):
        claim.is_answered = True


@inner
def use_address(known: Knowledge, host_id: int, end: End, is_sent: bool, ts_us: int) -> int:
    """Note that the host's MAC sent from this address, or was sent to at it. Returns the claim, which has the device."""
    host, row = known.devices[host_id], find_claim(known.claims, end.mac, end.hi, end.lo)
    if row == NO_CLAIM:
        row = new_claim(known.claims, host_id, end.mac, end.hi, end.lo)
        _count_new_address(known, host, ts_us)
    claim = known.claims[row]
    if is_sent:
        note_sent(claim, ts_us)
    else:
        note_delivered(host, claim, ts_us)

    if claim.device != host_id:
        _share(known, host_id, ts_us)
    elif is_leased(end) and host.ipv4 == 0:
        give_address(host, end)
    elif is_leased(end) and is_sent and end.lo != host.ipv4 and not is_shared(host, ts_us):
        _weigh_move(known, host_id, claim, ts_us)

    if is_shared(host, ts_us) and not (is_leased(end) and end.lo == host.ipv4):
        claim.device = lodger_for(known, host, end, claim.is_answered, ts_us)
        lodger = known.devices[claim.device]
        is_own = lodger.name_hi == end.hi and lodger.name_lo == end.lo
    elif is_leased(end):
        is_own = end.lo == host.ipv4
    else:
        is_own = claim.is_held or claim.is_answered or not _shows_too_many(host, ts_us)
    if is_own and not claim.is_held and ((is_sent and claim.is_proven) or _is_free(known, claim)):
        hold(known.claims, row)
    if claim.is_held and claim.device == host_id and not is_leased(end):
        give_address(host, end)
    return row


@inner
def _is_free(known: Knowledge, claim: Any) -> bool:
    """Whether nobody holds the address, or only a MAC that has never sent from it, as a router on a trunk."""
    return bool(known.claims[holding_claim(known.claims, claim.hi, claim.lo)].sent_packets == 0)


@inner
def _ipv4_claim(known: Knowledge, host: Any, address: int) -> Any:
    return known.claims[find_claim(known.claims, host.mac, 0, address)]


@inner
def _move(known: Knowledge, host: Any, address: int, ts_us: int) -> None:
    if address != host.ipv4:
        _ipv4_claim(known, host, host.ipv4).is_held = False
        host.former_ipv4, host.ipv4, host.moved_us = host.ipv4, address, ts_us
        row = find_claim(known.claims, host.mac, 0, address)
        if row != NO_CLAIM and _is_free(known, known.claims[row]):
            hold(known.claims, row)


@inner
def _retract(known: Knowledge, host: Any, address: int, ts_us: int) -> None:
    _move(known, host, address, ts_us)
    host.former_ipv4, host.retracted_us, host.doubted_us = 0, ts_us, ts_us


@inner
def _count_new_address(known: Knowledge, host: Any, ts_us: int) -> None:
    if not is_within(LAPSE_US, host.counting_since_us, ts_us):
        host.counting_since_us, host.new_addresses = ts_us, 0
    host.new_addresses += 1
    if host.new_addresses == MOST_NEW + 1 and is_within(LAPSE_US, host.moved_us, ts_us):
        _retract(known, host, host.home_ipv4, ts_us)


@inner
def _weigh_move(known: Knowledge, host_id: int, claim: Any, ts_us: int) -> None:
    """The host's MAC has sent from an IPv4 address other than the host's."""
    host = known.devices[host_id]
    if not is_within(_SETTLING_US, host.moved_us, ts_us):
        host.home_ipv4 = host.ipv4
    is_on_trial = host.former_ipv4 != 0 and is_within(LAPSE_US, host.moved_us, ts_us)
    if is_on_trial and not _ipv4_claim(known, host, host.ipv4).is_answered:
        _retract(known, host, host.former_ipv4, ts_us)
    if claim.lo == host.ipv4:
        return
    present = _ipv4_claim(known, host, host.ipv4)
    if _shows_too_many(host, ts_us) and claim.lo != host.home_ipv4:
        host.doubted_us = ts_us
    elif claim.is_proven and present.is_proven and _are_both_in_use(claim, present):
        guest, home = present if claim.lo == host.home_ipv4 else claim, _ipv4_claim(known, host, host.home_ipv4)
        if _packet_rate(guest, ts_us) > _packet_rate(home, ts_us):
            host.mixed_us = ts_us
        _share(known, host_id, ts_us)
    elif claim.is_proven:
        _move(known, host, claim.lo, ts_us)
    elif is_within(LAPSE_US, host.doubted_us, ts_us):
        host.doubted_us = ts_us
    elif _is_free(known, claim):
        _move(known, host, claim.lo, ts_us)  # on trial, until it is answered


@inner
def _are_both_in_use(one: Any, other: Any) -> bool:
    elder, younger = (one, other) if one.first_sent_us <= other.first_sent_us else (other, one)
    return bool(elder.last_sent_us >= younger.first_sent_us + OVERLAP_US)


@inner
def _packet_rate(claim: Any, ts_us: int) -> float:
    return float(claim.sent_packets / (abs(ts_us - claim.first_sent_us) + OVERLAP_US))


@inner
def _share(known: Knowledge, host_id: int, ts_us: int) -> None:
    """The host keeps its home address. Any other that its MAC has used may be a neighbour's."""
    host = known.devices[host_id]
    if not is_shared(host, ts_us):
        if is_within(_SETTLING_US, host.moved_us, ts_us):
            _move(known, host, host.home_ipv4, ts_us)
        host.home_ipv4, host.former_ipv4, host.other_hi, host.other_lo = host.ipv4, 0, 0, 0
        for row in range(len(known.claims)):
            claim = known.claims[row]
            if claim.device == host_id and (claim.hi != 0 or claim.lo != host.ipv4):
                claim.is_held = False
    host.shared_us = ts_us


@inner
def lodger_for(known: Knowledge, host: Any, end: End, is_answered: bool, ts_us: int) -> int:
    """The device for an address behind a shared MAC.

    Each address gets its own, but those that nobody answers share one device, so forging addresses adds only that one.
    """
    if not is_within(_SHARING_US, host.lodgers_since_us, ts_us):
        host.lodgers_since_us, host.new_lodgers = ts_us, 0
    is_believed = is_answered and host.new_lodgers < MOST_NEW
    lodger_id = recall(known, DEVICE_BY_ADDRESS, end.hi, end.lo)
    if lodger_id != NO_DEVICE:
        if is_believed and lodger_id == host.unproven_lodger:
            host.unproven_lodger = NO_DEVICE
    elif not is_believed and host.unproven_lodger != NO_DEVICE and is_within(LAPSE_US, host.unproven_lodger_us, ts_us):
        lodger_id, host.unproven_lodger_us = host.unproven_lodger, ts_us
    else:
        lodger_id = device_by_address(known, end)
        host.new_lodgers += 1
        if not is_believed:
            host.unproven_lodger, host.unproven_lodger_us = lodger_id, ts_us
    if lodger_id != NO_DEVICE and recall(known, DEVICE_BY_MAC, 0, known.devices[lodger_id].mac) != lodger_id:
        known.devices[lodger_id].mac, known.devices[lodger_id].is_routed = host.mac, False
    return lodger_id
