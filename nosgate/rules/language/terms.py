"""The plainest terms of rules.

Rules see the columns of the table `progress`, for the calls that a device makes to single hosts, and those that
`nosgate/engine/judging/context.py` adds.
"""

import polars as pl

from nosgate.basics.ports import DNS_PORT, FIRST_UNPRIVILEGED_PORT
from nosgate.rules.language.calls import TCP, UDP

is_tcp, is_udp = pl.col("proto") == TCP, pl.col("proto") == UDP
is_dns = is_udp & (pl.col("port") == DNS_PORT)
is_opening, is_answered, is_first_answer = pl.col("is_opening"), pl.col("is_answered"), pl.col("is_first_answer")
is_answered_call = is_first_answer & (pl.col("port") != DNS_PORT)
is_high_port = pl.col("port") >= FIRST_UNPRIVILEGED_PORT
# Calls and live views cross NAT by trying such ports, and then stream over one of them.
may_be_media = is_udp & is_high_port
