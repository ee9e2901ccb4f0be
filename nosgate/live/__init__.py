"""`nosgate watch`: the engine on a live stream, in bounded memory and without Dagster."""
