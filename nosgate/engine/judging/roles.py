"""What a device is to its network. Its own calls to single hosts, which are all that rules see, do not show that."""

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US
from nosgate.basics.ports import DNS_PORT, FILE_SHARING_PORTS, WORKSTATION_PORTS
from nosgate.rules.language.rule import DAY_S
from nosgate.udfs import recall
from nosgate.udfs.expiring import ExpiringTable

_LASTS_S = DAY_S  # after its last sign, since it belongs to an address. The rules remember it of the device.
_LEAST_FILE_BYTES = 500  # in one second, which is more than a scanner's knock
_PLACES = 1 << 14
_port, _is_served = pl.col("port"), pl.col("is_on_lan") & pl.col("is_answered") & ~pl.col("is_to_group")
_moves_a_file = pl.col("sent_bytes") + pl.col("received_bytes") >= _LEAST_FILE_BYTES
# For each role: the rows that show it, and which of their two ends has it.
ROLES = {
    "serves_files": (_is_served & _port.is_in(FILE_SHARING_PORTS) & _moves_a_file, "peer"),
    "serves_dns": (_is_served & (_port == DNS_PORT), "peer"),
    "seeks_workstations": (pl.col("is_to_group") & _port.is_in(WORKSTATION_PORTS), "device"),
}


class Roles:
    STATE = ("tables",)

    def __init__(self) -> None:
        self.tables = {role: ExpiringTable(recall.ENTRY, _PLACES) for role in ROLES}

    def added_to(self, progress: pl.DataFrame) -> pl.DataFrame:
        """With a column for each role, which says whether earlier rows have shown it of the row's device."""
        signs = progress.select(**{role: shows & pl.col("is_outbound") for role, (shows, _) in ROLES.items()})
        keys = {end: _keys_of(progress, end) for end in ("device", "peer")}
        second, owner = progress["start_us"].to_numpy() // SECOND_US, progress["device_id"].to_numpy().astype(np.int64)
        columns = []
        for role, (_, end) in ROLES.items():
            # Each row asks about its device. One that is a sign is then followed by a copy that tells.
            row = np.repeat(np.arange(len(progress)), 1 + signs[role].to_numpy())
            tells = np.diff(row, prepend=-1) == 0
            key, earlier = np.where(tells, keys[end][row], keys["device"][row]), np.zeros(len(row), np.int64)
            rows = recall.Rows(second[row], owner[row], key, tells.astype(np.int64))
            recall.run(recall.add_up, self.tables[role], rows, _LASTS_S, earlier)
            columns.append(pl.Series(role, earlier[~tells] > 0))
        return progress.hstack(columns)


def _keys_of(progress: pl.DataFrame, end: str) -> Array:
    keys = np.ones(len(progress), np.int64)
    for half in ("hi", "lo"):
        recall.fold_numbers(keys, progress[f"{end}_{half}"].to_numpy(writable=True))
    return keys
