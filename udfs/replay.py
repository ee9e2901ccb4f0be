"""One work-conserving link: first in first out, or exact packet-by-packet GPS.

The scheduler is that of Parekh and Gallager (doi:10.1109/90.234856). Every discipline forgets everything when the
link falls idle, so a trace may be cut wherever a busy period starts.

The buffer counts all bytes that are not yet sent, the rest of the packet on the wire included. An idle link takes a
packet of any size. A dropped packet's delay is NaN.
"""

import numpy as np

from nosgate.udfs.jit import Array, inline, kernel

_WAITING, _SENT, _DROPPED = 0, 1, 2
_NO_QUEUE = -1  # the key of an empty queue, below any other
_NO_PACKET = -1
_BIT_US_PER_BYTE_S = 8e6  # bytes times this, over bit/s, are µs


@kernel
def period_starts(ts_us: Array, size: Array, link_bps: float, buffer_bytes: float) -> tuple[Array, Array]:
    """The packets that find the link idle under every discipline, and whether the buffer may fill before the next.

    It follows the most work that any discipline could hold, which is exact until the buffer fills.
    """
    starts, may_fill = np.empty(len(ts_us), np.int64), np.zeros(len(ts_us), np.bool_)
    count, start_us, accepted_bytes = 0, 0, 0.0
    for at in range(len(ts_us)):
        if at == 0 or accepted_bytes * _BIT_US_PER_BYTE_S / link_bps < ts_us[at] - start_us:
            starts[count], start_us, accepted_bytes = at, ts_us[at], 0.0
            count += 1
        held_bytes = accepted_bytes - (ts_us[at] - start_us) * link_bps / _BIT_US_PER_BYTE_S
        room_bytes = max(buffer_bytes, held_bytes, size[at]) - held_bytes
        accepted_bytes += min(size[at], room_bytes)
        may_fill[count - 1] |= held_bytes + size[at] > buffer_bytes - 1  # a byte's margin for rounding
    return starts[:count], may_fill[:count]


@kernel
def fifo_delays(ts_us: Array, size: Array, link_bps: float, buffer_bytes: float) -> Array:
    """µs from each packet's arrival to the start of its sending. A packet that does not fit is dropped."""
    delay_us = np.empty(len(ts_us))
    start_us, sent_bytes = 0, 0
    for at in range(len(ts_us)):
        # Whole bytes since the period began, so that no rounding error builds up.
        wait_us = sent_bytes * _BIT_US_PER_BYTE_S / link_bps - (ts_us[at] - start_us)
        if at == 0 or wait_us < 0:
            start_us, sent_bytes, wait_us = ts_us[at], 0, 0.0
        held_bytes = sent_bytes - (ts_us[at] - start_us) * link_bps / _BIT_US_PER_BYTE_S
        if held_bytes > 0 and held_bytes + size[at] > buffer_bytes:
            delay_us[at] = np.nan
        else:
            delay_us[at] = wait_us
            sent_bytes += size[at]
    return delay_us


@inline
def _heap_push(tags: Array, packets: Array, count: int, tag: float, packet: int) -> None:
    """Add to a binary heap of `count` entries, whose top has the least tag and, in a tie, the first packet."""
    at = count
    while at > 0:
        parent = (at - 1) >> 1
        if tags[parent] < tag or (tags[parent] == tag and packets[parent] < packet):
            break
        tags[at], packets[at] = tags[parent], packets[parent]
        at = parent
    tags[at], packets[at] = tag, packet


@inline
def _heap_replace_top(tags: Array, packets: Array, count: int, tag: float, packet: int) -> None:
    """Put an entry in the place of the heap's top, and let it sink."""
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


@inline
def _set_queue_length(longest: Array, queue: int, waiting_bytes: int, newest: int, packets: int) -> None:
    """`longest` is a tournament tree. Its root names the newest packet of the longest queue, as key % packets."""
    at = len(longest) // 2 + queue
    longest[at] = waiting_bytes * packets + newest if newest >= 0 else _NO_QUEUE
    while at > 1:
        at >>= 1
        longest[at] = max(longest[2 * at], longest[2 * at + 1])


@kernel
def wfq_delays(
    ts_us: Array,
    size: Array,
    queue: Array,
    weight: Array,
    link_bps: float,
    buffer_bytes: float,
    period_edge: Array,
    may_fill: Array,
) -> Array:
    """µs from each packet's arrival to the start of its sending. A packet keeps the weight that it arrived with.

    `queue` counts from 0. `period_edge` holds the first packet of each period of `period_starts`, and then the number
    of packets. Two heaps hold only the head of each queue: one for the fluid system, which drives virtual time, and one
    for the real link. While the buffer is overfull, the queue with the most waiting bytes loses its newest packet. That
    packet leaves the fluid system too, but stays in the heaps until it comes to the top.
    """
    delay_us = np.zeros(len(ts_us))
    if len(ts_us) == 0:
        return delay_us
    most_packets = (period_edge[1:] - period_edge[:-1]).max()
    # By packet of a period. Its successor and predecessor are its neighbours in its own queue.
    finish_tag, successor, predecessor = (
        np.empty(most_packets),
        np.empty(most_packets, np.int32),
        np.empty(most_packets, np.int32),
    )
    fate, is_drained = np.empty(most_packets, np.int8), np.empty(most_packets, np.bool_)
    fluid_tags, fluid_heads = np.empty(most_packets), np.empty(most_packets, np.int32)
    link_tags, link_heads = np.empty(most_packets), np.empty(most_packets, np.int32)
    newest = np.full(queue.max() + 1, _NO_PACKET, np.int32)
    queue_bytes = np.zeros(len(newest) if may_fill.any() else 0, np.int64)
    longest = np.full(2 * len(queue_bytes), _NO_QUEUE, np.int64)
    period, first = 0, 0
    while first < len(ts_us):
        period += first == period_edge[period + 1]
        count, is_limited = period_edge[period + 1] - first, may_fill[period]
        if count == 1:
            first += 1
            continue
        # Time is counted in bytes of link work since the link was last idle. Packets are counted from `first`.
        virtual_time = fluid_clock = total_weight = 0.0
        sent_bytes = arrived = waiting = waiting_bytes = 0
        fluid_heap_size = link_heap_size = backlogged = 0
        while True:
            # Take in what arrives until the link is free again.
            while arrived < count:
                packet = first + arrived
                now = (ts_us[packet] - ts_us[first]) * link_bps / _BIT_US_PER_BYTE_S
                if now > sent_bytes:
                    break
                # Bring the fluid system up to this arrival.
                while backlogged > 0:
                    head, follower = fluid_heads[0], _NO_PACKET
                    if fate[head] != _DROPPED:
                        drained_at = fluid_clock + (fluid_tags[0] - virtual_time) * total_weight
                        if drained_at > now:
                            virtual_time += (now - fluid_clock) / total_weight
                            break
                        virtual_time, fluid_clock = fluid_tags[0], drained_at
                        is_drained[head], follower = True, successor[head]
                        total_weight -= weight[first + head]
                        backlogged -= follower < 0
                    if follower >= 0:
                        total_weight += weight[first + follower]
                        tag = finish_tag[follower]
                    else:
                        fluid_heap_size -= 1
                        tag, follower = fluid_tags[fluid_heap_size], fluid_heads[fluid_heap_size]
                    _heap_replace_top(fluid_tags, fluid_heads, fluid_heap_size, tag, follower)
                fluid_clock = now

                # Give the packet its finishing tag, and queue it.
                own_queue = queue[packet]
                before, newest[own_queue] = max(newest[own_queue] - first, _NO_PACKET), packet
                is_backlogged = before >= 0 and not is_drained[before]
                tag = (finish_tag[before] if is_backlogged else virtual_time) + size[packet] / weight[packet]
                finish_tag[arrived], successor[arrived], predecessor[arrived] = tag, _NO_PACKET, before
                fate[arrived], is_drained[arrived] = _WAITING, False
                if before >= 0:
                    successor[before] = arrived
                if not is_backlogged:
                    total_weight = total_weight + weight[packet] if backlogged else weight[packet]
                    _heap_push(fluid_tags, fluid_heads, fluid_heap_size, tag, arrived)
                    fluid_heap_size, backlogged = fluid_heap_size + 1, backlogged + 1
                if before < 0 or fate[before] == _SENT:
                    _heap_push(link_tags, link_heads, link_heap_size, tag, arrived)
                    link_heap_size += 1
                if is_limited:
                    queue_bytes[own_queue] += size[packet]
                    _set_queue_length(longest, own_queue, queue_bytes[own_queue], arrived, count)
                arrived, waiting, waiting_bytes = arrived + 1, waiting + 1, waiting_bytes + size[packet]

                # The victim must be its queue's newest packet, or the tags behind it would be wrong. Weights play no
                # part, so a gate costs a flow time and not buffer. `period_starts` relies on the test for being full.
                may_stay = 1 if sent_bytes <= now else 0  # with nothing on the wire, one packet always does
                while is_limited and sent_bytes - now + waiting_bytes > buffer_bytes and waiting > may_stay:
                    victim = longest[1] % count
                    own_queue, before = queue[first + victim], predecessor[victim]
                    fate[victim], delay_us[first + victim] = _DROPPED, np.nan
                    newest[own_queue] = first + before if before >= 0 else _NO_PACKET
                    if before >= 0:
                        successor[before] = _NO_PACKET
                    if not is_drained[victim] and (before < 0 or is_drained[before]):
                        total_weight, backlogged = total_weight - weight[first + victim], backlogged - 1
                    waiting, waiting_bytes = waiting - 1, waiting_bytes - size[first + victim]
                    queue_bytes[own_queue] -= size[first + victim]
                    is_empty = before < 0 or fate[before] == _SENT
                    last_waiting = _NO_PACKET if is_empty else before
                    _set_queue_length(longest, own_queue, queue_bytes[own_queue], last_waiting, count)

            if waiting == 0:
                break
            # Send the head with the least tag.
            head, follower = link_heads[0], _NO_PACKET
            if fate[head] != _DROPPED:
                packet, follower, fate[head] = first + head, successor[head], _SENT
                delay_us[packet] = max(0.0, sent_bytes * _BIT_US_PER_BYTE_S / link_bps - (ts_us[packet] - ts_us[first]))
                sent_bytes += size[packet]
                waiting, waiting_bytes = waiting - 1, waiting_bytes - size[packet]
                if is_limited:
                    own_queue = queue[packet]
                    queue_bytes[own_queue] -= size[packet]
                    last_waiting = newest[own_queue] - first if follower >= 0 else _NO_PACKET
                    _set_queue_length(longest, own_queue, queue_bytes[own_queue], last_waiting, count)
            if follower >= 0:
                tag = finish_tag[follower]
            else:
                link_heap_size -= 1
                tag, follower = link_tags[link_heap_size], link_heads[link_heap_size]
            _heap_replace_top(link_tags, link_heads, link_heap_size, tag, follower)
        first += arrived
    return delay_us
