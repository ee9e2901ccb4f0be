"""Synthetic sites: their files, their benign traffic and their attackers."""
