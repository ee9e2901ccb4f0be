"""A world's fixed parts: its flows and its contention matrix."""

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import IPV4_MAPPED, address_text
from nosgate.basics.clock import NEVER, WINDOW_US
from nosgate.paper.worlds.spec import World

_HOME, _CLOUD = IPV4_MAPPED | 0x0A000002, IPV4_MAPPED | 0xC6120001  # 10.0.0.2 and 198.18.0.1, which is for benchmarks


def flows_table(world: World) -> pa.Table:
    return pa.Table.from_pylist(
        [
            {
                "flow_id": flow_id,
                "src_ip": address_text(0, _HOME + flow.device_id),
                "dst_ip": address_text(0, _CLOUD + flow_id),
                "src_port": 32_768 + flow_id % 28_000,
                "dst_port": flow.spec.port,
                "proto": flow.spec.proto,
                "device": flow.device.name,
                "clique": str(flow.clique_id),
                "link_bps": world.contention.link_bps,
                "device_ip": address_text(0, _HOME + flow.device_id),
                "first_us": 0,
                "last_us": world.windows * WINDOW_US,
                "device_id": flow.device_id,
                "clique_id": flow.clique_id,
                "live_end": NEVER,
                "src_hi": 0,
                "src_lo": _HOME + flow.device_id,
                "dst_hi": 0,
                "dst_lo": _CLOUD + flow_id,
            }
            for flow_id, flow in enumerate(world.flows)
        ]
    )


def contention_table(world: World) -> pa.Table:
    """For each clique, a symmetric matrix with the wanted density, scaled to the wanted spectral radius."""
    spec, clique = world.contention, np.array([flow.clique_id for flow in world.flows])
    rows = []
    for index in np.unique(clique).tolist():
        members = np.flatnonzero(clique == index)
        pairs = np.array(np.triu_indices(len(members), 1))
        if pairs.size:
            random = np.random.default_rng([spec.seed, index])
            chosen = random.choice(pairs.shape[1], max(1, round(spec.density * pairs.shape[1])), replace=False)
            w = np.zeros((len(members), len(members)))
            w[pairs[0, chosen], pairs[1, chosen]] = random.uniform(0.2, 1, len(chosen))
            w += w.T
            # Rounding hides the last bits, in which linear algebra libraries differ.
            w = np.round(w * spec.spectral_radius / np.linalg.eigvalsh(w)[-1], 9)
            rows += [(int(members[i]), int(members[j]), float(w[i, j])) for i, j in zip(*np.nonzero(w), strict=True)]
    return pa.Table.from_pylist(
        [dict(zip(("flow_id", "neighbour_id", "weight"), row, strict=True)) for row in sorted(rows)]
    )
