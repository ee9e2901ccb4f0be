"""What led up to a case: logins to its device, and downloads from new peers."""

from collections.abc import Sequence
from typing import NamedTuple

import duckdb
import polars as pl

from nosgate.basics.addresses import service_text
from nosgate.basics.clock import HOUR_US
from nosgate.basics.names import shown_peer
from nosgate.basics.units import counted, format_bytes
from nosgate.model.stories import Prelude
from nosgate.store.database import query_text
from nosgate.store.files import Document

PRELUDE_US = HOUR_US
_LOGINS = {22: "SSH", 23: "Telnet", 2323: "Telnet", 3389: "remote desktop", 5555: "Android debugging", 5900: "VNC"}
_LEAST_LOGIN_BYTES = 500  # each way. A scanner takes the greeting and leaves.
_LEAST_DOWNLOAD_BYTES, _DOWNLOAD_RATIO = 20_000, 4  # the smallest bots, and how much more came than went
_MOST_TOLD = 3  # of the logins and of the downloads, the largest
_BROWSING_PEERS = 6  # downloads from so many are a person's browsing, of which only the case's own peers are told


class Opening(NamedTuple):
    """The beginning of a case."""

    case_id: int
    device: str
    device_ip: str
    began_us: int
    peers: set[str]


def preludes_of(
    connection: duckdb.DuckDBPyConnection, openings: Sequence[Opening], first_us: int
) -> list[tuple[Prelude, str]]:
    """Each with its peer's address. The connection has the views of `add_views`, with traffic from `first_us` on."""
    if not openings:
        return []
    spans = [(each.case_id, each.device, max(first_us, each.began_us - PRELUDE_US), each.began_us) for each in openings]
    names = ["case_id", "device", "from_us", "until_us"]
    connection.register("openings", pl.DataFrame(spans, names, orient="row").to_arrow())
    parameters = {
        "login_ports": list(_LOGINS),
        "least_login_bytes": _LEAST_LOGIN_BYTES,
        "least_download_bytes": _LEAST_DOWNLOAD_BYTES,
        "download_ratio": _DOWNLOAD_RATIO,
    }
    found = connection.execute(query_text("select_preludes"), parameters).pl()
    by_case, preludes = {each.case_id: each for each in openings}, []
    for (case_id, is_login), rows in found.group_by("case_id", "is_login", maintain_order=True):
        opening = by_case[case_id]
        if not is_login and len(rows) >= _BROWSING_PEERS:
            peers = sorted(opening.peers)
            rows = rows.filter(pl.col("peer_ip").is_in(peers) | pl.col("peer_name").str.to_lowercase().is_in(peers))
        for row in rows.head(_MOST_TOLD).iter_rows(named=True):
            prelude = Prelude(case_id, row["began_us"], row["last_us"], _sentence(opening.device_ip, row))
            preludes.append((prelude, row["peer_ip"]))
    return preludes


def _sentence(device_ip: str, row: Document) -> str:
    service, count = service_text(row["proto"], row["port"]), row["connections"]
    if row["is_login"]:
        sessions = counted(count, f"inbound {_LOGINS[row['port']]} session")
        return f"{device_ip} took {sessions} from {row['peer_ip']} on {service}"
    peer = shown_peer(row["peer_name"], row["peer_ip"])
    return f"{device_ip} downloaded {format_bytes(row['bytes'])} from {peer} on {service}, in {counted(count, 'connection')}"
