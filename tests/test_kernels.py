"""The small kernels that no chain of steps tests by itself, each against its twin."""

import struct

import naive.features
import naive.frames
import naive.hashing
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nosgate.udfs import frames
from nosgate.udfs.gaps import gaps_in_window, order_ties
from nosgate.udfs.hashing import mix, normal_draw
from nosgate.udfs.progress import CompilingLine

# Coarse times, so that ties and the edges of windows are common. A baseline's times are negative.
arrivals = st.lists(st.tuples(st.integers(-12, 12).map(lambda step: step * 62_500), st.integers(0, 3)), max_size=40)
words = st.integers(0, 2**64 - 1)


def in_time_order(drawn):
    return np.array(sorted(drawn, key=lambda packet: packet[0]), np.int64).reshape(-1, 2).T.copy()


@given(arrivals)
def test_a_gap_reaches_back_to_the_same_flow_in_the_same_window(drawn):
    ts_us, flow = in_time_order(drawn)
    assert gaps_in_window(ts_us, flow, 4, 250_000).tolist() == naive.features.gaps_in_window(ts_us, flow)


@given(arrivals)
def test_ties_are_ordered_by_flow(drawn):
    ts_us, flow = in_time_order(drawn)
    expected = sorted(range(len(ts_us)), key=lambda packet: (ts_us[packet], flow[packet]))
    assert order_ties(ts_us, flow).tolist() == ([] if expected == sorted(expected) else expected)


@given(words, words)
def test_mixing_is_splitmix64(seed, word):
    assert mix(np.uint64(seed), np.uint64(word)) == naive.hashing.mix(seed, word)
    assert naive.hashing.mix(0, 0) == 0xE220A8397B1DCDAF  # the generator's first output from the seed 0


@given(st.integers(0, 2**32), st.integers(-(2**40), 2**40), st.integers(0, 2**40))
def test_a_normal_draw_is_box_and_mullers(seed, window, flow):
    assert normal_draw(seed, window, flow) == pytest.approx(naive.hashing.normal_draw(seed, window, flow))


@given(st.binary(min_size=5, max_size=5), st.sampled_from(["big", "little"]))
def test_numbers_are_read_in_either_byte_order(raw, order):
    data = np.frombuffer(raw, np.uint8)
    assert frames.u16(data, 1, order == "big") == int.from_bytes(raw[1:3], order)
    assert frames.u32(data, 1, order == "big") == int.from_bytes(raw[1:5], order)


def found_by(kernel, raw, *arguments):
    """Like the twins. There is room for only three frames at a time, so the kernel also has to go on after a stop."""
    data, out = np.frombuffer(raw, np.uint8).copy(), frames.Frames(*np.zeros((5, 3), np.int64))
    found, at, status = [], 0, frames.IS_FULL
    while status == frames.IS_FULL:
        count, at, status = kernel(data, at, *arguments, out)
        found += map(tuple, np.transpose(out)[:count].tolist())
    assert status == frames.NEEDS_BYTES
    return found, at


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("ticks_per_us", "header_bytes"), [(1, 16), (1000, 16), (1, 24)])
def test_the_frames_of_a_pcap_cut_anywhere(order, ticks_per_us, header_bytes):
    random, raw = np.random.default_rng(0), b""
    for seconds, ticks, captured in random.integers(0, (2**32, 10**6 * ticks_per_us, 30), (8, 3)).tolist():
        raw += struct.pack(f"{order}IIII", seconds, ticks, captured, captured + 7).ljust(header_bytes + captured, b"x")
    for length in range(len(raw) + 1):
        expected = naive.frames.pcap_frames(raw[:length], order, ticks_per_us, header_bytes, 113)
        assert found_by(frames.pcap_frames, raw[:length], order == ">", ticks_per_us, header_bytes, 113) == expected


@pytest.mark.parametrize("order", "<>")
def test_the_frames_of_a_pcapng_cut_anywhere(order):
    interfaces = [(1, 10**6, 0), (101, 10**9, -5), (113, 2**10, 1_000_000_000), (1, 2**50, 0), (1, 1, 0)]
    random, raw = np.random.default_rng(0), b""
    for at, kind in enumerate([6] * 5 + [3, 0xBAD] + [2] * 5):
        interface, captured = at % len(interfaces), int(random.integers(30))
        ticks = int(random.integers(min(2**63, max(2**40, 10**9 * interfaces[interface][1]))))
        fields = (interface, *divmod(ticks, 2**32), captured, captured + 7)
        body = struct.pack(order + ("HxxIIII" if kind == 2 else "IIIII"), *fields) + bytes(captured + -captured % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        raw += struct.pack(f"{order}I", kind) + length + body + length
    for length in range(len(raw) + 1):
        expected = naive.frames.pcapng_frames(raw[:length], order, interfaces)
        assert found_by(frames.pcapng_frames, raw[:length], order == ">", np.array(interfaces)) == expected


def test_compiling_is_shown_on_one_line_that_is_cleared(capsys):
    def inner_loop(value):
        return value + 1

    inner_loop.__module__ = "nosgate.udfs.example"
    with numba.core.event.install_listener("numba:compile", CompilingLine()):
        compiled = numba.njit(inner_loop)
        assert (compiled(1), compiled(2)) == (2, 3)
    assert capsys.readouterr().err.split("\r\x1b[K") == [
        "",
        "Compiling for this machine, which is needed only once: step 1",
        "",
    ]
