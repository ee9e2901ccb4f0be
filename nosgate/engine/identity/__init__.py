"""Which flow and which device a packet belongs to."""
