"""Every table, declared once. Intervals are half-open. A baseline's rows lie before time 0, and no view shows them."""

from nosgate.tables.connections import CONNECTIONS, PROGRESS
from nosgate.tables.detection import DETECTION
from nosgate.tables.devices import DEVICES
from nosgate.tables.inputs import INPUTS
from nosgate.tables.leads import LEADS, NOTICES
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
        PROGRESS,
        CONNECTIONS,
        *DETECTION,
        DEVICES,
        LEADS,
        NOTICES,
        *RESULTS,
        *STUDIES,
    )
}
