"""The checks that a stage's tables must pass before anything may read them."""
