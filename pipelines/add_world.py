"""Add a world file from the launchpad, without a terminal."""

import dagster as dg

from nosgate.basics.errors import InputError
from nosgate.paper.worlds.catalogue import find_world, keep_world
from nosgate.store.partition import data_folder


@dg.op(config_schema={"path": dg.Field(str, description="The world's TOML file. Its stem becomes its id.")})
def keep_world_file(context: dg.OpExecutionContext) -> None:
    data = data_folder(None, create=True)
    try:
        world = find_world(data, context.op_config["path"])
    except InputError as error:
        raise dg.Failure(str(error), allow_retries=False) from error
    keep_world(data, world)
    context.instance.add_dynamic_partitions("world", [world.name])


@dg.job(description="Check a world file, copy it into the data folder, and offer it as a partition.")
def add_world() -> None:
    keep_world_file()
