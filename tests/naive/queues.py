"""One link, in exact fractions."""

import math
from collections import Counter, defaultdict
from fractions import Fraction


def wfq_delays(ts_us, sizes, queues, weights, link_bps):
    """In exact fractions: drain the fluid system itself, and read each packet's tag off its virtual time."""
    bytes_per_us, count = Fraction(link_bps) / 8_000_000, len(ts_us)
    weights = [Fraction(weight) for weight in weights]
    backlog, tags, virtual, now = defaultdict(list), [], Fraction(0), Fraction(0)
    for packet in range(count):
        while (heads := [queue[0] for queue in backlog.values() if queue]) and now < ts_us[packet]:
            speed = bytes_per_us / sum(weights[head] for head in heads)
            step = min(ts_us[packet] - now, min(tags[head] - virtual for head in heads) / speed)
            now, virtual = now + step, virtual + step * speed
            for queue in backlog.values():
                queue[:] = [waiting for waiting in queue if tags[waiting] > virtual]
        now, queue = Fraction(ts_us[packet]), backlog[queues[packet]]
        tags.append((tags[queue[-1]] if queue else virtual) + sizes[packet] / weights[packet])
        queue.append(packet)
    delays, unsent, now = [None] * count, set(range(count)), Fraction(0)
    while unsent:
        now = max(now, min(ts_us[packet] for packet in unsent))
        packet = min((tags[packet], packet) for packet in unsent if ts_us[packet] <= now)[1]
        delays[packet] = float(now - ts_us[packet])
        now += sizes[packet] / bytes_per_us
        unsent.remove(packet)
    return delays, tags


def limited_delays(ts_us, sizes, queues, weights, link_bps, buffer_bytes):
    """Fair queueing with a buffer, event by event in exact fractions. With one queue it is a plain queue."""
    bytes_per_us, delays = Fraction(link_bps) / 8_000_000, [math.nan] * len(ts_us)
    weights = [Fraction(weight) for weight in weights]
    waiting, fluid, tags = [], defaultdict(list), {}
    virtual, now, free_us = Fraction(0), Fraction(0), Fraction(0)

    def send_until(end_us):
        nonlocal free_us
        while waiting and free_us < end_us:
            packet = min(waiting, key=lambda each: (tags[each], each))
            waiting.remove(packet)
            delays[packet] = float(free_us - ts_us[packet])
            free_us += sizes[packet] / bytes_per_us

    for packet, arrival_us in enumerate(ts_us):
        send_until(arrival_us)
        if free_us < arrival_us:  # the link fell idle, and forgets
            fluid.clear()
            free_us = Fraction(arrival_us)
        while (heads := [queue[0] for queue in fluid.values() if queue]) and now < arrival_us:
            speed = bytes_per_us / sum(weights[head] for head in heads)
            step = min(arrival_us - now, min(tags[head] - virtual for head in heads) / speed)
            now, virtual = now + step, virtual + step * speed
            for queue in fluid.values():
                queue[:] = [each for each in queue if tags[each] > virtual]
        now, own = Fraction(arrival_us), fluid[queues[packet]]
        tags[packet] = (tags[own[-1]] if own else virtual) + sizes[packet] / weights[packet]
        own.append(packet)
        waiting.append(packet)
        on_wire = (free_us - now) * bytes_per_us
        while on_wire + sum(sizes[each] for each in waiting) > buffer_bytes and len(waiting) > (on_wire == 0):
            length = Counter()
            for each in waiting:
                length[queues[each]] += sizes[each]
            victim = max(waiting, key=lambda each: (length[queues[each]], each))
            waiting.remove(victim)
            fluid[queues[victim]] = [each for each in fluid[queues[victim]] if each != victim]
    send_until(math.inf)
    return delays


def finding_the_link_idle(ts_us, sizes, delays_us, link_bps):
    """The packets that arrive after every earlier one has been sent whole, or dropped."""
    sent_us = [ts + delay + size * 8e6 / link_bps for ts, size, delay in zip(ts_us, sizes, delays_us, strict=True)]
    return [packet for packet, ts in enumerate(ts_us) if not any(end >= ts for end in sent_us[:packet])]
