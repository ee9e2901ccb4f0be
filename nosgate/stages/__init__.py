"""The stages of a run. Each reads stored tables, drives steps of the chain, and writes tables."""
