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


@kernel
def period_starts(ts_us: Array, size: Array, link_bps: float, buffer_bytes: float) -> tuple[Array, Array]:
    """The packets that find the link idle under every discipline, and whether the buffer may fill before the next.

    It follows the most work that any discipline could hold, which is exact until the buffer fills.
    """
    starts, may_fill = np.empty(len(ts_us), np.int64), np.zeros(len(ts_us), np.bool_)
    count, start_us, accepted = 0, 0, 0.0
    for at in range(len(ts_us)):
        if at == 0 or accepted * 8e6 / link_bps < ts_us[at] - start_us:
            starts[count], start_us, accepted = at, ts_us[at], 0.0
            count += 1
        held = accepted - (ts_us[at] - start_us) * link_bps / 8e6
        room = max(buffer_bytes, held, size[at]) - held
        accepted += min(size[at], room)
        may_fill[count - 1] |= held + size[at] > buffer_bytes - 1  # a byte's margin for rounding
    return starts[:count], may_fill[:count]


@kernel
def fifo_delays(ts_us: Array, size: Array, link_bps: float, buffer_bytes: float) -> Array:
    """µs from each packet's arrival to the start of its sending. A packet that does not fit is dropped."""
    delay_us = np.empty(len(ts_us))
    start_us, sent = 0, 0
    for at in range(len(ts_us)):
        # Whole bytes since the period began, so that no rounding error builds up.
        wait_us = sent * 8e6 / link_bps - (ts_us[at] - start_us)
        if at == 0 or wait_us < 0:
            start_us, sent, wait_us = ts_us[at], 0, 0.0
        held = sent - (ts_us[at] - start_us) * link_bps / 8e6
        if held > 0 and held + size[at] > buffer_bytes:
            delay_us[at] = np.nan
        else:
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


@inline
def _set_length(longest: Array, queue: int, waiting_bytes: int, newest: int, packets: int) -> None:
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
    most = np.diff(period_edge).max()
    finish, successor, predecessor = np.empty(most), np.empty(most, np.int32), np.empty(most, np.int32)
    fate, is_drained = np.empty(most, np.int8), np.empty(most, np.bool_)
    fluid_tags, fluid_heads = np.empty(most), np.empty(most, np.int32)
    link_tags, link_heads = np.empty(most), np.empty(most, np.int32)
    newest = np.full(queue.max() + 1, -1, np.int32)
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
        virtual = clock = total_weight = 0.0
        sent = arrived = in_fluid = backlogged = on_link = waiting = waiting_bytes = 0
        while True:
            while arrived < count:
                packet = first + arrived
                now = (ts_us[packet] - ts_us[first]) * link_bps / 8e6
                if now > sent:
                    break
                while backlogged > 0:
                    head, follower = fluid_heads[0], -1
                    if fate[head] != _DROPPED:
                        drained_at = clock + (fluid_tags[0] - virtual) * total_weight
                        if drained_at > now:
                            virtual += (now - clock) / total_weight
                            break
                        virtual, clock, is_drained[head], follower = fluid_tags[0], drained_at, True, successor[head]
                        total_weight -= weight[first + head]
                        backlogged -= follower < 0
                    if follower >= 0:
                        total_weight += weight[first + follower]
                        tag = finish[follower]
                    else:
                        in_fluid -= 1
                        tag, follower = fluid_tags[in_fluid], fluid_heads[in_fluid]
                    _replace_top(fluid_tags, fluid_heads, in_fluid, tag, follower)
                clock = now

                own = queue[packet]
                before, newest[own] = max(newest[own] - first, -1), packet
                is_backlogged = before >= 0 and not is_drained[before]
                tag = (finish[before] if is_backlogged else virtual) + size[packet] / weight[packet]
                finish[arrived], successor[arrived], predecessor[arrived] = tag, -1, before
                fate[arrived], is_drained[arrived] = _WAITING, False
                if before >= 0:
                    successor[before] = arrived
                if not is_backlogged:
                    total_weight = total_weight + weight[packet] if backlogged else weight[packet]
                    _push(fluid_tags, fluid_heads, in_fluid, tag, arrived)
                    in_fluid, backlogged = in_fluid + 1, backlogged + 1
                if before < 0 or fate[before] == _SENT:
                    _push(link_tags, link_heads, on_link, tag, arrived)
                    on_link += 1
                if is_limited:
                    queue_bytes[own] += size[packet]
                    _set_length(longest, own, queue_bytes[own], arrived, count)
                arrived, waiting, waiting_bytes = arrived + 1, waiting + 1, waiting_bytes + size[packet]

                # The victim must be its queue's newest packet, or the tags behind it would be wrong. Weights play no
                # part, so a gate costs a flow time and not buffer. `period_starts` relies on the test for being full.
                may_stay = 1 if sent <= now else 0  # with nothing on the wire, one packet always does
                while is_limited and sent - now + waiting_bytes > buffer_bytes and waiting > may_stay:
                    victim = longest[1] % count
                    own, before = queue[first + victim], predecessor[victim]
                    fate[victim], delay_us[first + victim] = _DROPPED, np.nan
                    newest[own] = first + before if before >= 0 else -1
                    if before >= 0:
                        successor[before] = -1
                    if not is_drained[victim] and (before < 0 or is_drained[before]):
                        total_weight, backlogged = total_weight - weight[first + victim], backlogged - 1
                    waiting, waiting_bytes = waiting - 1, waiting_bytes - size[first + victim]
                    queue_bytes[own] -= size[first + victim]
                    is_empty = before < 0 or fate[before] == _SENT
                    _set_length(longest, own, queue_bytes[own], -1 if is_empty else before, count)

            if waiting == 0:
                break
            head, follower = link_heads[0], -1
            if fate[head] != _DROPPED:
                packet, follower, fate[head] = first + head, successor[head], _SENT
                delay_us[packet] = max(0.0, sent * 8e6 / link_bps - (ts_us[packet] - ts_us[first]))
                sent, waiting, waiting_bytes = sent + size[packet], waiting - 1, waiting_bytes - size[packet]
                if is_limited:
                    own = queue[packet]
                    queue_bytes[own] -= size[packet]
                    _set_length(longest, own, queue_bytes[own], newest[own] - first if follower >= 0 else -1, count)
            if follower >= 0:
                tag = finish[follower]
            else:
                on_link -= 1
                tag, follower = link_tags[on_link], link_heads[on_link]
            _replace_top(link_tags, link_heads, on_link, tag, follower)
        first += arrived
    return delay_us
