"""A capture: a site that lives for one import, and is then closed and stored as tables."""
