"""What counts as an upload."""

import polars as pl

from nosgate.basics.ports import DHCP_PORTS
from nosgate.rules.language.peers import PEER, is_outside, is_stranger
from nosgate.rules.language.profiles import is_varied
from nosgate.rules.language.recalls import earlier_sum, learnt, shared_number
from nosgate.rules.language.rule import MINUTE_S
from nosgate.rules.language.silence import is_retry
from nosgate.rules.language.terms import is_dns, may_be_media

EXCESS = "uploaded {size} in {span}, with the excess going to {whom}"
_MOST_POLL_BYTES = 2000
# Leases, the polling of a new neighbour, and a hub's backups and streams
_is_lan_chore = ~is_outside & (
    pl.col("port").is_in(DHCP_PORTS) | (is_stranger & (pl.col("sent_bytes") <= _MOST_POLL_BYTES)) | is_varied
)
# In a call both ends talk, so what it receives there explains twice as much.
_explained_bytes = pl.when(may_be_media).then(2 * pl.col("received_bytes")).otherwise(pl.col("received_bytes") // 8)
# Acknowledgements of a download can amount to an eighth of its bytes, and are no upload. So for each peer and minute,
# the upload is the bytes sent less an eighth of those received, and at least 0. A row counts for how it changes that.
_net_bytes = shared_number(
    "net bytes",
    pl.when(~is_dns & ~_is_lan_chore & ~is_retry).then(pl.col("sent_bytes") - _explained_bytes),
)
_balance = earlier_sum("balance of a peer's minute", _net_bytes, per=PEER, afresh_each_s=MINUTE_S)
uploaded_bytes = (_balance + _net_bytes).clip(0) - _balance.clip(0)

HEAVY_MINUTE_BYTES = 100_000
minute_before = earlier_sum("upload of the minute", uploaded_bytes, afresh_each_s=MINUTE_S)
minute_after = minute_before + uploaded_bytes


def minutes_of_at_least(size: int) -> pl.Expr:
    """It adds up to the number of minutes in which the device uploaded so many bytes."""
    return (minute_after >= size).cast(pl.Int64) - (minute_before >= size).cast(pl.Int64)


# A camera's clips are its ordinary use, however many there are in a day.
has_sent_a_clip = learnt("heaviest minute", minute_after) >= HEAVY_MINUTE_BYTES  # null while it learns
sends_clips = has_sent_a_clip.fill_null(True)


def without_clip(minute_bytes: pl.Expr) -> pl.Expr:
    return pl.when(sends_clips & (minute_bytes >= HEAVY_MINUTE_BYTES)).then(0).otherwise(minute_bytes)
