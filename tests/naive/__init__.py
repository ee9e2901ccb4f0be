"""Slow, obvious twins of the kernels, written from the method and not from the kernels."""

WINDOW_US = 250_000
