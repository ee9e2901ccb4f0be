"""What a stage is, which stages there are, and the plan that builds and reuses them."""
