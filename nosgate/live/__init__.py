"""`nosgate watch`: the chain on a live stream, in bounded memory and without Dagster."""
