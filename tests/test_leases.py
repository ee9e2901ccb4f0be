"""The book of who held an address when."""

import itertools
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nosgate.basics.addresses import IPV4_MAPPED, address_dictionary
from nosgate.basics.clock import MINUTE_US
from nosgate.engine import state
from nosgate.engine.identity.leases import Leases, Uses
from nosgate.model.devices import Lease

# A device, an address, a start and a duration. Times are coarse, so that some are equal.
ROW = st.tuples(*(st.integers(*span) for span in ((1, 3), (1, 3), (-12, 40), (0, 9))))
STEP_US = MINUTE_US // 4


def texts(numbers):
    return address_dictionary(0 * numbers, IPV4_MAPPED + numbers)


def booked(batches, devices=4):
    """What a store holds that takes the leases after each batch. The book is saved and restored in between."""
    stored, leases = {}, Leases(str, devices)
    for batch in filter(None, batches):
        device_id, address, start, duration = np.array(batch).T
        leases.note(Uses(device_id, texts(address), start * STEP_US, (start + duration) * STEP_US))
        leases = state._restored(Leases(str, devices), "", dict(state._arrays(leases, "")))
        stored |= {(lease.address, lease.from_us): lease for lease in leases.take()}
        assert leases.take() == []
    return [lease for _, lease in sorted(stored.items())]


def in_order(rows):
    return sorted(rows, key=lambda row: row[2])


def lease(device, address, start, end):
    return Lease(device=str(device), address=f"0.0.0.{address}", from_us=start * STEP_US, until_us=end * STEP_US + 1)


@given(st.lists(st.lists(ROW, max_size=25).map(in_order), max_size=3), st.sampled_from([0, 4]))
def test_leases_never_overlap_or_span_time_0_and_cuts_change_nothing(files, devices):
    leases = booked(files, devices)
    assert leases == booked([[row] for rows in files for row in rows], devices)
    assert all(each.from_us < each.until_us and not each.from_us < 0 < each.until_us for each in leases)
    assert all(a.until_us <= b.from_us for a, b in itertools.pairwise(leases) if a.address == b.address)


@given(st.lists(ROW, max_size=30, unique_by=lambda row: (row[1], row[2] // 2)).map(in_order))
def test_without_a_fight_all_traffic_lies_in_a_lease_that_ends_with_it(rows):
    leases = booked([rows])
    inside = [[] for _ in leases]
    for device, address, start, duration in rows:
        own = lease(device, address, start, start + duration)
        [found] = [
            at
            for at, each in enumerate(leases)
            if (each.device, each.address) == (own.device, own.address) and each.from_us <= own.from_us < each.until_us
        ]
        inside[found].append(own)
    for each, own in zip(leases, inside, strict=True):
        later = [other.from_us for other in leases if other.address == each.address and other.from_us > each.from_us]
        assert each.from_us == own[0].from_us
        assert each.until_us == min([max(one.until_us for one in own), *later, *[0] * (each.from_us < 0)])


def test_a_fight_makes_two_leases_a_minute_and_the_first_holder_has_most_of_it():
    leases, ts_us = Leases(str, 4), np.arange(0, 3 * MINUTE_US, 1000)
    leases.note(Uses(1 + np.arange(len(ts_us)) % 2, texts(0 * ts_us), ts_us, ts_us))
    taken = leases.take()
    assert [each.device for each in taken] == ["1", "2", "1", "2", "1", "2", "1"]
    assert sum(each.until_us - each.from_us for each in taken if each.device == "2") == 3


def test_a_late_record_is_fitted_in_but_splits_no_lease():
    on_time, late = [(1, 1, 8, 0), (1, 1, 12, 0), (2, 1, 24, 0)], [(1, 1, 2, 1), (3, 1, 10, 0), (1, 1, 14, 20)]
    cut_short = replace(lease(1, 1, 8, 0), until_us=24 * STEP_US)
    assert booked([on_time, late]) == [lease(1, 1, 2, 3), cut_short, lease(2, 1, 24, 24)]


def test_memory_is_bounded_and_a_forgotten_device_keeps_its_leases():
    leases, numbers = Leases(str, 2), np.arange(100)
    leases.note(Uses(0 * numbers + 1, texts(numbers), *[numbers * MINUTE_US] * 2))
    assert [leases.holder_of(f"0.0.0.{number}") for number in numbers] == [0] * 83 + [1] * 17
    leases.forget(np.array([1]))
    assert (leases.holder_of("0.0.0.99"), [each.device for each in leases.take()]) == (0, ["1"] * 100)
