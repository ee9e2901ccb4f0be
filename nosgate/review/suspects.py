"""What speaks for and against each lead. That ranks them, and says which are strong enough to stand in the verdict.

No one fact tells an implant from a chat program or a camera's relay. So independent signs add up, and excuses count
against them. docs/alerts.md lists both.
"""

from typing import NamedTuple

import polars as pl

from nosgate.basics.clock import HOUR_US, MINUTE_US, SECOND_US
from nosgate.basics.ports import ALWAYS_ON_PORTS, COMMON_PORTS, DHCP_PORTS, DNS_PORT, NTP_PORT, SERVICE_PORTS
from nosgate.model.leads import FAILURES, QUERIES, UPLOAD
from nosgate.rules.language.parties import MOST_BYTES_A_MINUTE
from nosgate.rules.language.persistence import OF_A_SUSPECT, persistence
from nosgate.udfs.decode import TCP, UDP

LEAST_WEIGHT = 3
MOST_SUSPECTS_OF_A_DEVICE = 3  # of each sort. One infection is told by a few of its peers.
_STEADY_STEPS = 8
_LASTING_US = 4 * HOUR_US  # longer than a sitting
_ALWAYS_LARGE_BYTES = 500_000_000  # a smaller upload must go to a new peer, and be the device's largest
_MOST_SPREAD, _REGULAR_CALLS = 0.3, 20
_MANY_CALLS, _INSISTENT_PAUSE_S = 100, 150
_TIRELESS_CALLS, _TIRELESS_US, _FRANTIC_PAUSE_S = 500, 6 * HOUR_US, 10
_HELD_US = 30 * MINUTE_US
_CROWD = 5  # of peers on uncommon ports. File sharing and calls have so many, and an implant one or two.
_SWARM = 8  # of those, which are all called at one pace for hours
_POOL = 3  # of addresses, as a vendor's relays have
_BUSY_PARTIES = 20  # a computer has at least so many, and a server or a small device a few
_VENDORS_NAMES = 4  # under one domain, where an implant has one
_HTTP_PORT, _CONTROL_PORTS = 80, [23, 2323, 6667]  # Telnet and IRC
col = pl.col

_span_us, _is_nameless = col("last_us") - col("began_us"), col("peer_name").is_null()
_is_queries = col("party").str.starts_with(QUERIES)
_is_failures = col("party") == FAILURES
is_upload = col("party").str.starts_with(UPLOAD)
_is_call = ~_is_queries & ~_is_failures & ~is_upload
_is_chore = (
    _is_call & (col("proto") == UDP) & col("port").is_in([DNS_PORT, NTP_PORT, *DHCP_PORTS]) & ~col("is_own_resolver")
)
is_never_looked_up = (
    _is_call
    & col("device_looks_up")
    & ~col("is_looked_up")
    & ~col("is_on_lan")
    & (col("port") != DNS_PORT)
    & ~_is_chore
)
has_odd_port = (
    col("proto").is_in([TCP, UDP])
    & ~col("port").is_in([*COMMON_PORTS, *DHCP_PORTS, *SERVICE_PORTS])
    & ~col("is_on_lan")
)
_has_many_names = col("names_of_its_domain") >= _VENDORS_NAMES
_is_heavy = col("bytes_a_minute") > MOST_BYTES_A_MINUTE
# The usual pause must account for much of the time, or it is only the pace of some bursts.
_has_a_rhythm = (col("calls") >= 5) & (3 * col("calls") * col("pause_s") * SECOND_US >= _span_us)
is_regular = (_has_a_rhythm & (col("pause_spread_s") <= _MOST_SPREAD * col("pause_s"))).fill_null(False)

_mean_pause_s = _span_us / SECOND_US / col("calls").clip(1)
_is_insistent = _is_call & (col("calls") >= _MANY_CALLS) & (_mean_pause_s <= _INSISTENT_PAUSE_S)
_is_tireless = ((col("calls") >= _TIRELESS_CALLS) & (_span_us >= _TIRELESS_US)) | (_mean_pause_s <= _FRANTIC_PAUSE_S)
_is_odd_address = has_odd_port & _is_nameless
_is_in_a_crowd = _is_odd_address & ((_is_odd_address & _is_call).sum().over("device_id") >= _CROWD)
_keeps_pace = _is_odd_address & is_regular & ~_is_heavy & (_span_us >= _LASTING_US)
_is_in_a_swarm = _keeps_pace & (_keeps_pace.sum().over("device_id", col("pause_s").log(1.25).round()) >= _SWARM)
_is_control = (col("proto") == TCP) & col("port").is_in(_CONTROL_PORTS)
_is_held = (col("proto") == TCP) & (2 * col("calls") < col("steps")) & (_span_us >= _HELD_US)
_is_lone_name = (
    (col("names_of_its_domain") == 1) & (col("addresses") <= 2) & (pl.len().over("device_id") >= _BUSY_PARTIES)
)
_is_a_computer = (col("peer_parties") >= _BUSY_PARTIES).fill_null(False)
_may_be_a_local_master = _is_a_computer & ((col("calls") >= _REGULAR_CALLS) | _is_held)
_is_large_upload = (col("net_bytes") >= _ALWAYS_LARGE_BYTES) | (
    col("is_new") & (col("net_bytes") >= col("usual_bytes"))
)


class Sign(NamedTuple):
    applies: pl.Expr
    weight: int
    says: str = ""  # nothing where the lead's sentence has it already


SIGNS = (
    Sign(is_never_looked_up & (col("calls") > 0), 1),
    Sign(_is_odd_address & ~_is_in_a_crowd & (col("addresses") < _POOL) & ~_is_control, 2),
    Sign(_is_control, 3, "the port is one over which bots are commanded"),
    Sign((col("proto") == TCP) & (col("port") == _HTTP_PORT), 1, "it is not encrypted"),
    Sign(_is_insistent, 1),
    Sign(_is_insistent & _is_tireless, 1),
    Sign(_is_call & is_regular & (col("calls") >= _REGULAR_CALLS), 1),
    Sign(_is_held & (_is_odd_address | (_is_nameless & col("is_new"))), 1),
    Sign(~col("is_answered"), 1),
    Sign(col("is_new"), 1),
    Sign(_is_call & ~col("is_on_lan") & col("is_new") & (_span_us >= _LASTING_US), 1),
    Sign(_is_large_upload, 2),
    Sign(_is_lone_name & _is_insistent, 1, "it uses nothing else of that domain"),
    Sign(_may_be_a_local_master, 1, "that is a computer of this network"),
    Sign(_is_in_a_swarm, 3, "it calls many such peers at this same pace"),
    Sign(col("is_own_resolver"), 1, "it asks this server for the same few names, and another for all the rest"),
    Sign(_is_queries & ~col("is_followed_by_calls"), 3, "it never calls the addresses that it gets"),
    Sign(_is_failures, 3),
    # The excuses.
    Sign(_is_in_a_crowd, -1),
    Sign(_is_call & (col("other_devices") > 0), -1),
    Sign(_has_many_names, -1),
    Sign(_is_heavy & ~_is_held, -1),
    Sign(_is_call & col("port").is_in(ALWAYS_ON_PORTS), -2),
    Sign(_is_chore, -4),
    Sign(col("is_on_lan") & _is_call & ~_may_be_a_local_master & ~_is_control, -3),
)


_has_lasted = col("steps") >= pl.min_horizontal(_STEADY_STEPS, col("device_steps") / 2)
_is_steady = (persistence(col("steps"), col("spanned_steps")) >= OF_A_SUSPECT) & (
    _has_lasted | (col("is_new") & _is_insistent & is_regular)
)
may_be_suspect = (_is_steady & ~_is_chore & (col("port") > 0)) | ~_is_call


def signs_of(habits: pl.DataFrame) -> pl.DataFrame:
    """A column for each of `SIGNS`, which says where it applies."""
    return habits.select(sign.applies.fill_null(False).alias(str(place)) for place, sign in enumerate(SIGNS))


def with_suspects(habits: pl.DataFrame) -> pl.DataFrame:
    """With their `weight` and `is_suspect`, and for those what their `signs` say."""
    applying = list(zip(signs_of(habits), SIGNS, strict=True))
    weight = pl.sum_horizontal(applies.cast(pl.Int64) * sign.weight for applies, sign in applying)
    is_suspect = (weight >= LEAST_WEIGHT) & may_be_suspect
    says = (pl.when(applies & is_suspect).then(pl.lit(sign.says)) for applies, sign in applying if sign.says)
    return habits.with_columns(weight=weight, is_suspect=is_suspect, signs=pl.concat_list(says).list.drop_nulls())
