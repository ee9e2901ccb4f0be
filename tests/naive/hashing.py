"""SplitMix64 and the Box–Muller transform, in Python's own integers."""

import math


def mix(seed, word):
    bits = ((seed ^ word) + 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


def normal_draw(seed, window, flow):
    first = mix(mix(mix(0, seed), window % 2**64), flow)
    above_0, below_1 = (first // 2**11 + 1) / 2**53, mix(first, 1) // 2**11 / 2**53
    return math.sqrt(-2 * math.log(above_0)) * math.cos(2 * math.pi * below_1)
