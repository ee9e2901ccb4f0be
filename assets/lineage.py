"""Which columns a table's columns may come from: those that its stage read to make it."""

import dagster as dg

from nosgate.paper.features import FEATURES
from nosgate.stages.reads import every_column
from nosgate.store.files import Document
from nosgate.tables import TABLES
from nosgate.tables.schema import Kind


def column_lineage(kind: Kind, table: str, manifest: Document) -> dg.TableColumnLineage:
    # A stage that read no column, such as `timeline`, worked from what the stages above noted about their tables.
    read = manifest["columns_read"][table] or every_column(manifest["inputs"])
    sources = {
        (source, name): dg.TableColumnDep(dg.AssetKey([kind, source]), name)
        for source, names in read.items()
        for name in names
    }
    lineage = {}
    for column in TABLES[table].columns:
        unused = _unused_by(column.name) if table == "features" else set()
        lineage[column.name] = [dependency for source, dependency in sources.items() if source not in unused]
    return dg.TableColumnLineage(lineage)


def _unused_by(column: str) -> set[tuple[str, str]]:
    """The handshake columns that only other features read."""
    own = {name for feature in FEATURES if feature.name == column for name in feature.handshakes}
    return {("packets", name) for feature in FEATURES for name in feature.handshakes if name not in own}
