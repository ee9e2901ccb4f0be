"""What the Dagster UI loads."""

from nosgate.pipelines.assemble import assemble
from nosgate.settings.plug_ins import plug_in_names

defs = assemble(tuple(plug_in_names()))
