"""Every table, declared once. Intervals are half-open. A baseline's rows lie before time 0, and no view shows them."""

from nosgate.tables.connections import CONNECTIONS, KEPT_PROGRESS
from nosgate.tables.detection import DETECTION
from nosgate.tables.found import FOUND, PEERS
from nosgate.tables.inputs import INPUTS
from nosgate.tables.names import NAMES
from nosgate.tables.results import RESULTS
from nosgate.tables.studies import STUDIES
from nosgate.tables.traffic import TRAFFIC

TABLES = {
    table.name: table
    for table in (
        *INPUTS,
        NAMES,
        *TRAFFIC,
        KEPT_PROGRESS,
        CONNECTIONS,
        *DETECTION,
        *FOUND.values(),
        PEERS,
        *RESULTS,
        *STUDIES,
    )
}
