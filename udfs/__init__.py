"""Kernels over arrays. They import NumPy and Numba only, and their caller owns all state."""
