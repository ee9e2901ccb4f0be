"""Follow stored results back to their source, and verify each step on the way."""
