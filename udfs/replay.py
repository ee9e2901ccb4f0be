"""One work-conserving link without a buffer limit: first in first out, or exact packet-by-packet GPS.

The scheduler is that of Parekh and Gallager (doi:10.1109/90.234856). Both disciplines have the same busy periods
and forget everything between two of them, so a trace may be cut wherever one starts.
"""

import numpy as np

from nosgate.udfs.jit import Array, inline, kernel


@kernel
def fifo_delays(ts_us: Array, size: Array, link_bps: float) -> Array:
    """µs from each packet's arrival to the start of its sending; -1 where it finds the link idle."""
    delay_us = np.empty(len(ts_us))
    start_us, sent = 0, 0
    for at in range(len(ts_us)):
        # Whole bytes since the period began, so that no rounding error builds up.
        wait_us = sent * 8e6 / link_bps - (ts_us[at] - start_us)
        if at == 0 or wait_us < 0:
            start_us, sent, wait_us = ts_us[at], 0, -1.0
        delay_us[at] = wait_us
        sent += size[at]
    return delay_us


@inline
def _push(tags: Array, packets: Array, count: int, tag: float, packet: int) -> None:
    while count > 0:
        parent = (count - 1) >> 1
        if tags[parent] < tag or (tags[parent] == tag and packets[parent] < packet):
            break
        tags[count], packets[count] = tags[parent], packets[parent]
        count = parent
    tags[count], packets[count] = tag, packet


@inline
def _replace_top(tags: Array, packets: Array, count: int, tag: float, packet: int) -> None:
    at = 0
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and (
            tags[child + 1] < tags[child] or (tags[child + 1] == tags[child] and packets[child + 1] < packets[child])
        ):
            child += 1
        if tag < tags[child] or (tag == tags[child] and packet < packets[child]):
            break
        tags[at], packets[at] = tags[child], packets[child]
        at = child
    tags[at], packets[at] = tag, packet


@kernel
def wfq_delays(ts_us: Array, size: Array, queue: Array, weight: Array, link_bps: float, period_edge: Array) -> Array:
    """µs from each packet's arrival to the start of its sending. A packet keeps the weight that it arrived with.

    `period_edge` holds the first packet of each busy period, and then the number of packets. Two heaps hold only
    the head of each queue: one for the fluid system, which drives virtual time, and one for the real link.
    """
    delay_us = np.zeros(len(ts_us))
    if len(ts_us) == 0:
        return delay_us
    longest = np.diff(period_edge).max()
    finish, successor = np.empty(longest), np.empty(longest, np.int32)
    is_sent, is_drained = np.empty(longest, np.bool_), np.empty(longest, np.bool_)
    fluid_tags, fluid_heads = np.empty(longest), np.empty(longest, np.int32)
    link_tags, link_heads = np.empty(longest), np.empty(longest, np.int32)
    lowest = queue.min()
    newest = np.full(queue.max() - lowest + 1, -1, np.int32)
    for period in range(len(period_edge) - 1):
        first = period_edge[period]
        count = period_edge[period + 1] - first
        if count == 1:
            continue
        # Time is counted in bytes of link work since the period began.
        virtual = clock = total_weight = 0.0
        sent = arrived = in_fluid = on_link = 0
        for _ in range(count):
            while arrived < count:
                packet = first + arrived
                now = (ts_us[packet] - ts_us[first]) * link_bps / 8e6
                if now > sent and on_link > 0:
                    break
                while in_fluid > 0:
                    drained_at = clock + (fluid_tags[0] - virtual) * total_weight
                    if drained_at > now:
                        virtual += (now - clock) / total_weight
                        break
                    head, virtual, clock = fluid_heads[0], fluid_tags[0], drained_at
                    is_drained[head] = True
                    total_weight -= weight[first + head]
                    follower = successor[head]
                    if follower >= 0:
                        total_weight += weight[first + follower]
                        tag = finish[follower]
                    else:
                        in_fluid -= 1
                        tag, follower = fluid_tags[in_fluid], fluid_heads[in_fluid]
                    _replace_top(fluid_tags, fluid_heads, in_fluid, tag, follower)
                clock = now

                before = newest[queue[packet] - lowest] - first
                newest[queue[packet] - lowest] = packet
                is_backlogged = before >= 0 and not is_drained[before]
                tag = (finish[before] if is_backlogged else virtual) + size[packet] / weight[packet]
                finish[arrived], successor[arrived], is_sent[arrived], is_drained[arrived] = tag, -1, False, False
                if before >= 0:
                    successor[before] = arrived
                if not is_backlogged:
                    total_weight = total_weight + weight[packet] if in_fluid else weight[packet]
                    _push(fluid_tags, fluid_heads, in_fluid, tag, arrived)
                    in_fluid += 1
                if before < 0 or is_sent[before]:
                    _push(link_tags, link_heads, on_link, tag, arrived)
                    on_link += 1
                arrived += 1

            head = link_heads[0]
            delay_us[first + head] = max(0.0, sent * 8e6 / link_bps - (ts_us[first + head] - ts_us[first]))
            sent += size[first + head]
            is_sent[head] = True
            follower = successor[head]
            if follower >= 0:
                tag = finish[follower]
            else:
                on_link -= 1
                tag, follower = link_tags[on_link], link_heads[on_link]
            _replace_top(link_tags, link_heads, on_link, tag, follower)
    return delay_us
