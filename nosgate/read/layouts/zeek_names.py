"""Zeek's dns, ssl and dhcp logs, which hold names and no traffic."""

import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import parse_addresses, parse_macs
from nosgate.read.fields import Fields
from nosgate.read.layouts.base import Layout
from nosgate.read.numbers import whole_numbers

_ENDS = {"time": "ts", "src_ip": "id.orig_h", "dst_ip": "id.resp_h", "src_port": "id.orig_p", "dst_port": "id.resp_p"}
_DNS_PORT, _TCP, _UDP = 53, 6, 17
_MOST_NAME_CHARACTERS = 1024  # the longest DNS name, with each of its bytes escaped


def _named(fields: Fields, **columns: pl.Series) -> pl.DataFrame:
    name = fields.text("name").str.head(_MOST_NAME_CHARACTERS)
    rows = pl.DataFrame({"ts_us": fields.time_us("time"), "name": name, **columns})
    return rows.filter(fields.is_kept & name.is_not_null())


def _read_dns(fields: Fields, _layout: Layout) -> pa.Table:
    # Only the number of a query tells two for the same name apart.
    more = {"answers": fields.text("answers"), "query_id": whole_numbers(fields.raw("query_id"))}
    # The log also holds mDNS, LLMNR and NetBIOS, which name no peer.
    return _named(fields, **_five_tuple(fields, _UDP), **more).filter(dst_port=_DNS_PORT).to_arrow()


def _read_ssl(fields: Fields, _layout: Layout) -> pa.Table:
    return _named(fields, **_five_tuple(fields, _TCP)).to_arrow()


def _five_tuple(fields: Fields, usual_proto: int) -> dict[str, pl.Series]:
    fields.put(proto=fields.text("proto").fill_null(str(usual_proto)))
    return fields.five_tuple()


def _read_dhcp(fields: Fields, _layout: Layout) -> pa.Table:
    fields.put(name=fields.text("name").fill_null(fields.text("full_name")))
    address = fields.text("assigned").fill_null(fields.text("client")).replace("0.0.0.0", None)
    own_hi, own_lo = parse_addresses(address).fill_null(0).get_columns()
    return _named(fields, own_hi=own_hi, own_lo=own_lo, own_mac=parse_macs(fields.text("mac"))).to_arrow()


# JSON leaves out what is unset, so each log is also known by a column that all of its rows have.
ZEEK_DNS = Layout(
    "dns",
    {**_ENDS, "proto": "proto", "name": "query", "answers": "answers", "query_id": "trans_id"},
    needs=("time", "src_ip", "dst_ip", "name|query_id"),
    read=_read_dns,
)
ZEEK_SSL = Layout(
    "ssl",
    {**_ENDS, "name": "server_name", "established": "established"},
    needs=("time", "src_ip", "dst_ip", "name|established"),
    read=_read_ssl,
)
ZEEK_DHCP = Layout(
    "dhcp",
    {
        "time": "ts",
        "mac": "mac",
        "name": "host_name",
        "full_name": "client_fqdn",
        "assigned": "assigned_addr",
        "client": "client_addr",
        "messages": "msg_types",
    },
    needs=("time", "mac", "name|messages", "assigned|client|messages"),
    read=_read_dhcp,
)
NAME_LAYOUTS = (ZEEK_DNS, ZEEK_SSL, ZEEK_DHCP)
