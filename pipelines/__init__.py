"""Dagster's side: definitions, partitions, jobs, resources and the storage of run history."""
