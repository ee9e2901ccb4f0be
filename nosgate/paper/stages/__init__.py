"""The builders of the stages that a world always takes, and a capture on request."""
