"""Bring the states that earlier releases saved to today's version. Nothing else knows of their formats."""
