"""How far alerts and suspects reach in the stored connections, and how long a pause means nothing for each."""

from collections.abc import Iterable

import duckdb
import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.clock import MINUTE_US
from nosgate.model.alerts import Alert
from nosgate.model.cases import Member, behaviour_of, peers_of
from nosgate.model.leads import FAILURES, Lead
from nosgate.model.stories import LEAST_SLACK_US, Extent, topic_of
from nosgate.store.database import query_text

_MOST_MEMBERS = 500  # the latest. Each may have a row for every second, and the others keep their own times.
_SLACK_PAUSES = 1.5  # so a beacon may be late by half a turn
# A channel's traffic beyond its alert counts up to the first pause that is longer than both of these.
_BREAK_US, _BREAK_SLACKS = MINUTE_US, 4
_TEXTS, _NUMBERS = ("device", "address", "name", "asked"), ("place", "proto", "port")
_SCHEMA = dict.fromkeys(_TEXTS, pl.String) | dict.fromkeys(_NUMBERS, pl.Int32)


def extents_of(
    connection: duckdb.DuckDBPyConnection, members: Iterable[Member], first_us: int
) -> tuple[dict[str, Extent], dict[str, int]]:
    """By topic: the extents, and when each first used its main port. The connection has the views of `add_views`."""
    members = sorted(members, key=lambda each: (isinstance(each, Alert), -each.last_us))
    wanted = [
        _traffic_of(member) | {"place": place, "device": member.device, "proto": member.proto, "port": member.port}
        for place, member in enumerate(members[:_MOST_MEMBERS])
    ]
    extents = {topic_of(each): Extent(each.began_us, each.last_us, LEAST_SLACK_US, first_us) for each in members}
    on_port_us = dict[str, int]()
    if not wanted:
        return extents, on_port_us
    connection.register("members", pl.DataFrame(wanted, _SCHEMA).to_arrow())
    seconds = connection.execute(query_text("select_member_seconds"), {"first_us": first_us}).pl()
    for (place,), rows in seconds.partition_by("place", as_dict=True).items():
        member, starts_us, lasts_us = members[place], rows["start_us"].to_numpy(), rows["last_us"].to_numpy()
        is_own = (lasts_us >= member.began_us) & (starts_us <= member.last_us)
        extent = extents[topic := topic_of(member)]._replace(slack_us=_slack_us(starts_us[is_own]))
        is_channel = isinstance(member, Alert) and (member.kind == "beacon" or bool(wanted[place].get("asked")))
        extents[topic] = _widened(extent, starts_us, lasts_us) if is_channel else extent
        on_port_us[topic] = int(starts_us[0])
    return extents, on_port_us


def _traffic_of(member: Member) -> dict[str, str | None]:
    """What tells its traffic from the rest on its port. Nothing does, if that went to many peers."""
    behaviour, name = behaviour_of(member), member.peer_name and member.peer_name.lower()
    if isinstance(member, Lead):
        if behaviour.kind == "dns" and member.party != FAILURES:
            return {"asked": name}
        return {"address": member.peer_ip, "name": name} if name or member.peer_ip in member.party else {}
    if member.kind == "dns" and (domains := peers_of(member) - {name, member.peer_ip}):
        return {"asked": min(domains)}
    return {"address": member.peer_ip, "name": name} if behaviour.parties or member.kind == "beacon" else {}


def _slack_us(starts_us: Array) -> int:
    """From the mean length of the pause that a random moment falls into. The longest may be an outage, and is left out."""
    pauses_us = np.sort(np.diff(starts_us))[:-1].astype(float)
    usual_us = pauses_us @ pauses_us / pauses_us.sum() if len(pauses_us) else 0
    return max(LEAST_SLACK_US, int(_SLACK_PAUSES * usual_us))


def _widened(extent: Extent, starts_us: Array, lasts_us: Array) -> Extent:
    """By the runs of traffic that it touches."""
    break_us = max(_BREAK_US, _BREAK_SLACKS * extent.slack_us)
    is_break = starts_us[1:] - lasts_us[:-1] > break_us
    from_us, to_us = starts_us[np.append(True, is_break)], lasts_us[np.append(is_break, True)]
    touches = (to_us >= extent.began_us - break_us) & (from_us <= extent.last_us + break_us)
    began_us, last_us = from_us[touches].min(initial=extent.began_us), to_us[touches].max(initial=extent.last_us)
    return extent._replace(began_us=int(began_us), last_us=int(last_us), is_channel=True)
