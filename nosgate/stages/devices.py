"""The stage that lists a capture's devices, as the tracker told them apart, with their names and vendors."""

import netaddr
import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column, with_columns
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.stages.stage import Work

# The two bits of a MAC that mark it as a group's, or as made up by its device.
_UNREGISTERED_BITS = 3 << 40


def build_devices(work: Work) -> None:
    devices = work.query("select_identities")
    vendors = pa.array(map(vendor_of, column(devices, "own_mac").tolist()), pa.string())
    work.write("devices", with_columns(devices, vendor=vendors, judged_s=_judged_s(work, devices)))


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


def _judged_s(work: Work, devices: pa.Table) -> Array:
    device_ids, first_us, last_us = (column(devices, name) for name in ("device_id", "first_us", "last_us"))
    noted = work.known.get("judged_from_us")
    if noted is None:  # only detectors of flows ran, which judge all devices alike
        burn_in_end_us = work.timeline.burn_in_end * WINDOW_US
        noted = dict.fromkeys(map(str, device_ids), burn_in_end_us) if work.known.get("is_calibrated") else {}
    from_us = np.array(
        [noted.get(str(each), end_us) for each, end_us in zip(device_ids, last_us, strict=True)], np.int64
    )
    return np.asarray((last_us - np.clip(from_us, first_us, last_us)) / SECOND_US)
