"""Look back over what the engine stored: totals, leads, notices, and the one verdict."""
