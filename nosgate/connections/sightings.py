"""The rows of the table `names` that packets give."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import IPV4_MAPPED, parse_addresses, parse_macs
from nosgate.basics.arrays import present
from nosgate.tables.names import NAMES
from nosgate.udfs.decode import DHCP_SERVER_PORT

_NO_SIGHTINGS = pl.DataFrame(NAMES.arrow_schema.empty_table())
_ENDS = ("src_hi", "src_lo", "dst_hi", "dst_lo")


def sightings_in(packets: pa.Table) -> pl.DataFrame:
    """In time order. The columns that hold names may be absent."""
    found = [part for read in (_look_ups, _server_names, _host_names) if (part := read(packets)) is not None]
    if not found:
        return _NO_SIGHTINGS.clone()
    # Ties keep the order of their packets, so that it does not matter where a stream is cut.
    return pl.concat(found).sort("ts_us", "row", maintain_order=True).drop("row").collect()


def _packets_with(packets: pa.Table, name_column: str, *columns: str) -> pl.DataFrame | None:
    """The packets that have a name and are no copies. Those of `columns` that are absent are null."""
    rows = present(packets, name_column)
    if not len(rows):
        return None
    wanted, there = ("ts_us", *_ENDS, "is_copy", name_column, *columns), packets.schema.names
    taken = packets.select([name for name in wanted if name in there]).take(rows).append_column("row", [rows])
    if "is_copy" in there:
        taken = taken.filter(np.logical_not(taken["is_copy"].fill_null(False)))
    for name in set(columns).difference(there):
        taken = taken.append_column(name, pa.nulls(len(taken)))
    return pl.DataFrame(taken)


def _as_sightings(packets: pl.DataFrame, **values: pl.Expr) -> pl.LazyFrame:
    """A column that is not given is 0."""
    values["ts_us"] = pl.col("ts_us")
    columns = (values.get(name, pl.lit(0)).cast(kind).alias(name) for name, kind in _NO_SIGHTINGS.schema.items())
    return packets.lazy().select(*columns, "row")


def _look_ups(packets: pa.Table) -> pl.LazyFrame | None:
    answers = _packets_with(packets, "dns_answered_name", "dns_addresses")
    if answers is None or answers["dns_addresses"].null_count() == len(answers):
        return None
    answers = answers.explode("dns_addresses")
    return _as_sightings(
        answers.hstack(parse_addresses(answers["dns_addresses"])),
        source=pl.lit("dns"),
        name=pl.col("dns_answered_name"),
        own_hi=pl.col("dst_hi"),
        own_lo=pl.col("dst_lo"),
        peer_hi=pl.col("hi"),
        peer_lo=pl.col("lo"),
    ).drop_nulls("peer_lo")


def _server_names(packets: pa.Table) -> pl.LazyFrame | None:
    hellos = _packets_with(packets, "tls_sni")
    if hellos is None:
        return None
    return _as_sightings(
        hellos,
        source=pl.lit("tls"),
        name=pl.col("tls_sni"),
        own_hi=pl.col("src_hi"),
        own_lo=pl.col("src_lo"),
        peer_hi=pl.col("dst_hi"),
        peer_lo=pl.col("dst_lo"),
    )


def _host_names(packets: pa.Table) -> pl.LazyFrame | None:
    hosts = _packets_with(packets, "host_name", "host_mac", "src_port", "dst_port")
    if hosts is None:
        return None
    # A relay sends from the server's port and its own address, and a client without a lease from 0.0.0.0.
    is_own = (pl.col("src_port") != DHCP_SERVER_PORT) & ((pl.col("src_hi") != 0) | (pl.col("src_lo") != IPV4_MAPPED))
    return _as_sightings(
        hosts,
        source=pl.when(pl.col("dst_port") == DHCP_SERVER_PORT).then(pl.lit("dhcp")).otherwise(pl.lit("mdns")),
        name=pl.col("host_name"),
        own_hi=pl.when(is_own).then("src_hi").otherwise(0),
        own_lo=pl.when(is_own).then("src_lo").otherwise(0),
        own_mac=pl.lit(parse_macs(hosts["host_mac"].cast(pl.String))),
    )
