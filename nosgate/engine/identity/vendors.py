"""Who made a device, by its MAC."""

import functools

import netaddr

# The two bits of a MAC that mark it as a group's, or as made up by its device.
_UNREGISTERED_BITS = 3 << 40


@functools.lru_cache(4096)  # a site asks again with every save
def vendor_of(mac: int) -> str | None:
    """From the IEEE's register, of which `netaddr` brings a copy."""
    if not 0 < mac < 2**48 or mac & _UNREGISTERED_BITS:
        return None
    address = netaddr.EUI(mac, version=48)
    try:
        vendor: str = (address.iab if address.is_iab() else address.oui).registration().org
    except netaddr.NotRegisteredError:
        return None
    # These stand for a block that is split among small makers, and for a maker that asked not to be listed.
    return None if vendor.lower() in ("", "ieee registration authority", "private") else vendor
