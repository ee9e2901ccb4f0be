"""The columns that rules see beside those of the table `progress`."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import IPV4_HOST_BITS, PRIVATE, inside
from nosgate.basics.arrays import Array
from nosgate.engine.connections.domains import registrable_domains
from nosgate.engine.judging.recollection import Keys
from nosgate.engine.judging.roles import ROLES

CONTEXT_SCHEMA = {
    "learnt_s": pl.Int64,  # how long the device learnt, or 0 while it does
    "dns_domain": pl.String,  # the registrable domain of `dns_query`
    "name_id": pl.Int64,  # a number for the peer's name, or 0
    "peer_id": pl.Int64,  # one for its domain, or else its address
    "owner_id": pl.Int64,  # one for its domain, or else the block of addresses around it
    "network_id": pl.Int64,  # one for its /24 or /64
    "is_private": pl.Boolean,  # whether its address is, also if that is none of this site's
    "given_profile": pl.Int64,  # the place in `model/profiles.py` of what its owner says that the device is
    **dict.fromkeys(ROLES, pl.Boolean),
}
# One owner has a /16 or a /32 as a rule. These are the bits below that: in IPv6, those of the first half.
_IPV4_BLOCK_BITS, _IPV6_BLOCK_BITS = 16, 32


def with_context(keys: Keys, learnt_s: Array, given_profile: Array) -> pl.DataFrame:
    """The rows of `keys`, with `dns_query` in lower case. `given_profile` is below 0 where the owner said nothing."""
    rows = keys.rows
    queries = domains = rows["dns_query"]
    if queries.null_count() < len(queries):
        queries = queries.str.to_lowercase()
        domains = registrable_domains(queries)
    hi, lo, domain_id = rows["peer_hi"].to_numpy(), rows["peer_lo"].to_numpy(), keys.of(("peer_domain",))
    block = np.where(hi == 0, lo >> _IPV4_BLOCK_BITS, hi >> _IPV6_BLOCK_BITS)
    numbers = {
        "learnt_s": learnt_s,
        "name_id": keys.of(("peer_name",)),
        "peer_id": np.where(domain_id, domain_id, keys.of(("peer_hi", "peer_lo"))),
        "owner_id": np.where(domain_id, domain_id, block),
        "network_id": np.where(hi == 0, lo >> IPV4_HOST_BITS, hi),
        "is_private": inside(PRIVATE, hi, lo),
    }
    added = [queries, domains.alias("dns_domain"), *(pl.Series(name, values) for name, values in numbers.items())]
    given = pl.Series("given_profile", pa.array(given_profile.astype(np.int64), mask=given_profile < 0))
    return rows.drop("dns_query").hstack([*added, given])
