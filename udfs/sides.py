"""Decide which ends of a packet are the site's own, and learn its routers and IPv6 prefixes on the way."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, inner
from nosgate.udfs.knowledge import (
    LAPSE_US,
    LOCAL_PREFIX,
    PREFIX_BEHIND,
    ROUTER,
    End,
    Knowledge,
    device_with_mac,
    is_router,
    is_within,
    learn,
    recall,
)

NETWORK = np.dtype([("hi", "i8"), ("lo", "i8"), ("mask_hi", "i8"), ("mask_lo", "i8"), ("is_ipv4", "?")], align=True)
_IPV4_ANY = 0xFFFF << 32
# A host has two global prefixes while one replaces the other. A MAC with more behind it is a router's.
_PREFIXES_OF_A_HOST = 2
_FIRST_CLIENT_PORT = 1024
# From here on systems pick their clients' ports, and few services listen.
_FIRST_EPHEMERAL_PORT = 32_768


class Site(NamedTuple):
    networks: Array  # those that are local by the settings
    learns_ipv6: bool


class Sides(NamedTuple):
    is_from_local: bool
    is_to_local: bool
    is_forged: bool  # a local host sent it from an outside address
    is_guess: bool  # nothing is to be learnt from it


@inner
def is_ipv4(end: End) -> bool:
    return end.hi == 0 and end.lo >> 32 == 0xFFFF


@inner
def is_link_local(end: End) -> bool:
    return (end.lo >> 16) & 0xFFFF == 0xA9FE if is_ipv4(end) else (end.hi >> 54) & 0x3FF == 0xFE80 >> 6


@inner
def is_group(end: End) -> bool:
    is_ipv4_group = is_ipv4(end) and ((end.lo >> 28) & 15 == 14 or end.lo & 0xFFFFFFFF == 0xFFFFFFFF)
    return is_ipv4_group or (end.hi >> 56) & 0xFF == 0xFF or (end.mac >> 40) & 1 == 1


@inner
def _is_global_ipv6(end: End) -> bool:
    return end.hi >> 61 == 1


@inner
def _is_local(known: Knowledge, site: Site, end: End) -> bool:
    for row in range(len(site.networks)):
        network = site.networks[row]
        is_inside = end.hi & network.mask_hi == network.hi and end.lo & network.mask_lo == network.lo
        if is_inside and network.is_ipv4 == is_ipv4(end):
            return True
    return _is_global_ipv6(end) and recall(known, LOCAL_PREFIX, end.hi, 0) != 0


@inner
def sides_of(known: Knowledge, site: Site, src: End, dst: End, ts_us: int) -> Sides:
    is_from_local, is_to_local = _is_local(known, site, src), _is_local(known, site, dst)
    is_leaving = not is_to_local and not is_group(dst)
    is_from_outside = not is_from_local and (src.lo != _IPV4_ANY if is_ipv4(src) else _is_global_ipv6(src))

    if is_from_outside and src.mac != 0 and not is_router(known, src.mac):
        sender = device_with_mac(known, src.mac)
        # A known host that sends from an outside address is not taken for a router, or it could escape its own history
        # by forging addresses. The exception is inbound traffic from a MAC to which no frame was ever delivered, as in
        # captures whose MACs were overwritten.
        if sender.is_host and (is_leaving or sender.is_answered):
            if is_ipv4(src):
                return Sides(True, is_to_local, True, False)
            # The provider hands out a new prefix now and then, and a forger shows one after another.
            is_forged = not site.learns_ipv6 or is_within(LAPSE_US, sender.new_prefix_us, ts_us)
            sender.new_prefix_us = ts_us
            if is_forged:
                return Sides(True, is_to_local, True, False)
            learn(known, LOCAL_PREFIX, src.hi, 0, 1)
        elif is_ipv4(src):
            learn(known, ROUTER, 0, src.mac, 1)

    if is_ipv4(src):
        if is_from_local and is_leaving and dst.mac != 0 and dst.mac != src.mac:
            learn(known, ROUTER, 0, dst.mac, 1)
        return Sides(is_from_local, is_to_local, False, False)
    if not site.learns_ipv6:
        return Sides(is_from_local, is_to_local, False, False)
    if is_leaving and _is_global_ipv6(dst):
        _count_prefix_behind(known, dst)
    _learn_prefixes(known, site, src, dst)
    is_from_local, is_to_local = _is_local(known, site, src), _is_local(known, site, dst)
    if is_from_local or is_to_local or not (is_from_outside and is_leaving):
        return Sides(is_from_local, is_to_local, False, False)
    return _guess(known, src, dst)


@inner
def _count_prefix_behind(known: Knowledge, dst: End) -> None:
    """This finds the router of a LAN that has no IPv4."""
    if dst.mac == 0 or device_with_mac(known, dst.mac).is_host:
        return
    for place in range(_PREFIXES_OF_A_HOST):
        learn(known, PREFIX_BEHIND, place, dst.mac, dst.hi)
        if recall(known, PREFIX_BEHIND, place, dst.mac) in (0, dst.hi):
            return
    learn(known, ROUTER, 0, dst.mac, 1)


@inner
def _learn_prefixes(known: Knowledge, site: Site, src: End, dst: End) -> None:
    is_from_router, is_to_router = is_router(known, src.mac), is_router(known, dst.mac)
    if _is_global_ipv6(src):
        is_direct = src.mac != 0 and dst.mac != 0 and not is_from_router
        stays_on_link = (dst.hi >> 48) & 0xFFFF in (0xFF02, 0xFE80) or (is_direct and src.hi == dst.hi)
        if stays_on_link or (is_to_router and not is_from_router):
            learn(known, LOCAL_PREFIX, src.hi, 0, 1)
    is_delivered = not is_to_router and (is_from_router or device_with_mac(known, dst.mac).is_host)
    if is_delivered and _is_global_ipv6(dst) and not is_group(dst) and not _is_local(known, site, src):
        learn(known, LOCAL_PREFIX, dst.hi, 0, 1)


@inner
def _guess(known: Knowledge, src: End, dst: End) -> Sides:
    """Between two global IPv6 addresses on a LAN whose router is not known yet, the client is taken to be local."""
    if src.mac == 0 or dst.mac == 0 or src.mac == dst.mac or is_router(known, src.mac) or is_router(known, dst.mac):
        return Sides(False, False, False, False)
    is_from_local = device_with_mac(known, src.mac).other_hi == src.hi
    is_to_local = device_with_mac(known, dst.mac).other_hi == dst.hi
    if is_from_local == is_to_local:
        is_from_local, is_to_local = _is_client(src.port, dst.port), _is_client(dst.port, src.port)
    return Sides(is_from_local, is_to_local, False, True)


@inner
def _is_client(port: int, other_port: int) -> bool:
    # ICMP has no ports: its type stands in the sender's, and the receiver's is 0.
    return 0 < other_port < _FIRST_CLIENT_PORT <= port or 0 < other_port < _FIRST_EPHEMERAL_PORT <= port
