"""Terms that several rules use.

Rules see the columns of the table `progress`, for the calls that a device makes to single hosts. They also see
`learnt_s` (how long the device learnt, or 0 while it does) and `dns_domain` (the registrable domain of `dns_query`).
"""

import polars as pl

from nosgate.rules.language.calls import TCP, UDP
from nosgate.rules.language.recalls import distinct, earlier_sum, learnt, shared
from nosgate.rules.language.rule import DAY_S, HOUR_S, MINUTE_S

HOST = ("peer_hi", "peer_lo")
SERVICE = ("proto", "port")
TARGET = (*HOST, *SERVICE)

is_tcp, is_udp = pl.col("proto") == TCP, pl.col("proto") == UDP
is_dns = is_udp & (pl.col("port") == 53)
is_opening, is_answered, is_first_answer = pl.col("is_opening"), pl.col("is_answered"), pl.col("is_first_answer")
is_answered_call = is_first_answer & (pl.col("port") != 53)

# Both are null while the device learns.
is_known_target = learnt("known targets", pl.lit(True), per=TARGET) > 0
is_known_service = learnt("known services", pl.lit(True), per=SERVICE) > 0

# Clouds hand a device from host to host through the day, so one that has answered stays familiar for hours.
_FAMILIAR_S = 6 * HOUR_S
has_answered = earlier_sum("answers of a target", is_first_answer, per=TARGET, forgets_after_s=_FAMILIAR_S) > 0
_is_unfamiliar = shared("unfamiliar target", ~has_answered & ~is_known_target.fill_null(False))
_was_tried = earlier_sum("tries at a target", is_opening, per=TARGET, forgets_after_s=30 * MINUTE_S) > 0
_tries_new_target = is_opening & _is_unfamiliar & ~_was_tried
reaches_new_target = is_first_answer & _is_unfamiliar
# A new target counts from its first call, and is taken back when it answers.
silent_new_targets = _tries_new_target.cast(pl.Int64) - reaches_new_target.cast(pl.Int64)

# A camera's stream may go unanswered too, but its sizes vary, or its server talks back elsewhere.
_host_has_answered = earlier_sum("answers of a host", is_first_answer, per=HOST, forgets_after_s=_FAMILIAR_S) > 0
may_be_video = is_udp & (pl.col("sizes_vary") | is_answered | _host_has_answered)

# Acknowledging a download takes up to an eighth of its bytes, which is no upload.
uploaded_bytes = pl.when(~is_dns).then("sent_bytes").otherwise(0) - pl.col("received_bytes") // 8

# A device that browses is a computer or a phone for the next week. Few limits suit those.
_BROWSING_HOSTS, _BROWSING_S = 15, 10 * MINUTE_S
_is_web = pl.col("port").is_in([80, 443])
_web_hosts = distinct(
    "new web hosts", TARGET, when=reaches_new_target & _is_web, within_s=_BROWSING_S, most=_BROWSING_HOSTS
)
_received = earlier_sum("bytes received", pl.col("received_bytes"), afresh_each_s=_BROWSING_S)
_sent = earlier_sum("bytes sent", pl.col("sent_bytes"), afresh_each_s=_BROWSING_S)
# An upload that is spread over many hosts is no browsing. Where only one direction was captured, nothing is received.
_takes_more = (_received >= _sent) | (_received + pl.col("received_bytes") == 0)
_browses = shared("browses", (_web_hosts >= _BROWSING_HOSTS) & _takes_more)
COMPUTER_RECALL, COMPUTER_S = "browsing", 7 * DAY_S
is_computer = _browses | (earlier_sum(COMPUTER_RECALL, _browses, forgets_after_s=COMPUTER_S) > 0)
