"""The device units of `nos-plus`: they watch what each device does as a whole, and say why when it misbehaves."""
