"""The paper's evaluation beyond the main comparison: tuning, ablations, budgets, the map of gates and the
attacker that adapts.

Each is a stage below a world's main ones. It reads their stored tables, and redoes in memory only what it changes.
"""
