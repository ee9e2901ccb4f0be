"""A household's packets. Each device and each attack draws from a random stream of its own."""

from dataclasses import replace

import numpy as np
import polars as pl

from nosgate.basics.addresses import IPV4_MAPPED, address_text
from nosgate.basics.clock import SECOND_US
from nosgate.paper.households.attacks import ATTACKS
from nosgate.paper.households.behaviours import live
from nosgate.paper.households.overlay import attack_packets, busiest_hour
from nosgate.paper.households.spec import Household
from nosgate.paper.households.talk import Talker
from nosgate.store.files import Document

_FIRST_ADDRESS = IPV4_MAPPED | 0xC0A8010A  # 192.168.1.10
_RESOLVER = IPV4_MAPPED | 0xC0000235  # 192.0.2.53


def device_names(household: Household) -> dict[str, str]:
    """By address."""
    return {address_text(0, _FIRST_ADDRESS + index): device.name for index, device in enumerate(household.devices)}


def generate(household: Household, seed: int) -> tuple[pl.DataFrame, list[Document]]:
    """The attack trace in time order, of which the benign one is the part that is not `malicious`; and the incidents."""
    end_s = household.hours * 3600
    parts = []
    incidents: list[Document] = []
    for index, resident in enumerate(household.devices):
        random = np.random.default_rng([seed, 0, index])
        device = Talker(_FIRST_ADDRESS + index, 0, _RESOLVER, random, usual_bytes_per_s=10)
        device.neighbour = _FIRST_ADDRESS + (index + 1) % len(household.devices)
        device.cloud = int(device.strangers(1)[0])
        events = [(number, event) for number, event in enumerate(household.events) if event.device == resident.name]
        live(device, resident, [event for _, event in events if event.kind not in ATTACKS], end_s)
        parts.append((usual := device.packets()).with_columns(malicious=False))
        for number, event in (pair for pair in events if pair[1].kind in ATTACKS):
            # Its ports are not the device's own, so no flow is partly malicious.
            attacker = replace(device, random=np.random.default_rng([seed, 1, number]), first_port=16_384)
            start_us, end_us = (round(time_s * SECOND_US) for time_s in event.span_s)
            attacker.busiest_hour = busiest_hour([usual], device.address, start_us)
            packets = attack_packets(attacker, event.kind, start_us, (end_us - start_us) / SECOND_US, event.quiet)
            parts.append(packets.with_columns(malicious=True))
            incidents.append(
                {
                    "address": address_text(0, device.address),
                    "kind": f"quiet {event.kind}" if event.quiet else event.kind,
                    "start_us": start_us,
                    "end_us": end_us,
                    "feasible": True,
                    "bytes": packets.filter(src_lo=device.address)["size"].sum(),
                }
            )
    incidents.sort(key=lambda incident: incident["start_us"])
    trace = (
        pl.concat(parts, how="diagonal").filter(pl.col("ts_us") < end_s * SECOND_US).sort("ts_us", maintain_order=True)
    )
    return trace, [{"incident_id": index, **incident} for index, incident in enumerate(incidents)]
