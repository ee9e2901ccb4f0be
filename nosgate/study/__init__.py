"""The paper's evaluation beyond the main comparison: tuning, ablations and the budget sweep.

Each is a stage below a world's main ones. It reads their stored tables, and redoes in memory only what it changes.
"""
