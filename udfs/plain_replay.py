"""A second, plain fair-queue replay for the check of δ_q. It shares no code with the one that the attacker uses."""

import numpy as np

from nosgate.udfs.jit import Array, kernel

_BIT_US_PER_BYTE_S = 8e6  # bytes times this, over bit/s, are µs


@kernel
def mean_delay_us(ts_us: Array, size: Array, queue: Array, link_bps: float) -> float:
    """With equal weights. `queue` counts from 0, and every step looks at every queue."""
    count, queues = len(ts_us), queue.max() + 1
    byte_us = _BIT_US_PER_BYTE_S / link_bps
    # First every packet's finishing tag. A queue is backlogged while its last tag is ahead of virtual time.
    tags, last_tag = np.empty(count), np.zeros(queues)
    virtual_time, now_us = 0.0, float(ts_us[0])
    for packet in range(count):
        while now_us < ts_us[packet]:
            backlogged, soonest = 0, np.inf
            for tag in last_tag:
                if tag > virtual_time:
                    backlogged, soonest = backlogged + 1, min(soonest, tag)
            if backlogged == 0:
                virtual_time, last_tag[:], now_us = 0.0, 0.0, ts_us[packet]
            elif now_us + (soonest - virtual_time) * backlogged * byte_us <= ts_us[packet]:
                now_us, virtual_time = now_us + (soonest - virtual_time) * backlogged * byte_us, soonest
            else:
                virtual_time, now_us = virtual_time + (ts_us[packet] - now_us) / backlogged / byte_us, ts_us[packet]
        tags[packet] = last_tag[queue[packet]] = max(virtual_time, last_tag[queue[packet]]) + size[packet]

    # Then the link, which sends the waiting head with the least tag. `count` stands for no packet.
    follower, head = np.empty(count, np.int64), np.full(queues, count)
    for packet in range(count - 1, -1, -1):
        follower[packet], head[queue[packet]] = head[queue[packet]], packet
    total_us = now_us = 0.0
    for _ in range(count):
        best = head.min()
        now_us = max(now_us, ts_us[best])
        for packet in head:
            if packet < count and ts_us[packet] <= now_us and (tags[packet], packet) < (tags[best], best):
                best = packet
        total_us += now_us - ts_us[best]
        now_us += size[best] * byte_us
        head[queue[best]] = follower[best]
    return total_us / count
