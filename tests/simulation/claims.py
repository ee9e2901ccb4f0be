"""What a site says once it has been fed."""

from dataclasses import dataclass

import nosgate
from nosgate.model.reasons import loss_of
from nosgate.sites import account
from nosgate.sites.records import read_devices
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


@dataclass
class Claims:
    alerts: list[dict]
    stored_bytes: dict[tuple[str, str, int], int]  # both ways, by device, peer and port
    learns_until_us: dict[str, int | None]  # by device
    totals: dict[str, int]  # given, judged and unjudged
    losses: list[dict]  # the rows of `unjudged` whose reason is not harmless


def claims_of(data):
    sums = nosgate.query(
        """SELECT device_ip, peer_ip, port, sum(sent_bytes + received_bytes)::BIGINT AS bytes
        FROM site.connections GROUP BY ALL""",
        data=data,
    )
    with SiteDatabase(Site(data, "home")) as database:
        return Claims(
            nosgate.query("FROM site.alerts ORDER BY alert_id", data=data).to_pylist(),
            {(row["device_ip"], row["peer_ip"], row["port"]): row["bytes"] for row in sums.to_pylist()},
            {device.device_ip: device.learns_until_us for device in read_devices(database)},
            account.totals(database),
            [vars(row) for row in account.read_unjudged(database) if loss_of(row.reason)],
        )
