"""Which devices are computers or phones. People use those for anything, so few learnt limits suit them.

A device shows that while it learns. Later it cannot become one without an alert, which `rules/browsing.py` raises.
"""

import polars as pl

from nosgate.basics.ports import WEB_PORTS
from nosgate.rules.language.peers import PEER, has_answered, is_outside
from nosgate.rules.language.recalls import busy_steps, distinct, earlier_sum, shared
from nosgate.rules.language.rule import DAY_S, HALF_HOUR_S, MINUTE_S

_BROWSING_PEERS, _BROWSING_S = 15, 10 * MINUTE_S
VARIED_OWNERS = 10  # even an idle computer calls more in a day, and a plug or a camera two or three
_BROWSING_HALF_HOURS = 4  # within 15 hours; fewer may be an update that tries its mirrors
COMPUTER_RECALL, _FOR_GOOD_S = "browsing", 3650 * DAY_S

_is_web_call = pl.col("is_first_answer") & is_outside & pl.col("port").is_in(WEB_PORTS)
_new_sites = distinct("new sites", PEER, when=_is_web_call & ~has_answered, within_s=_BROWSING_S, most=_BROWSING_PEERS)
_browses = _new_sites >= _BROWSING_PEERS
_owners = distinct("owners of sites", ("owner_id",), when=_is_web_call, within_s=DAY_S, most=VARIED_OWNERS)
_is_learning = pl.col("learnt_s") == 0
_half_hours = busy_steps("half hours of browsing", _browses, per=(), step_s=HALF_HOUR_S, steps=30)
_keeps_browsing = _browses & (_half_hours >= _BROWSING_HALF_HOURS)
_shows_it = shared("shows a computer", (_is_learning & (_browses | (_owners >= VARIED_OWNERS))) | _keeps_browsing)
_was_computer = earlier_sum(COMPUTER_RECALL, _shows_it, forgets_after_s=_FOR_GOOD_S) > 0

is_computer = _was_computer | _shows_it
turns_computer = _shows_it & ~_was_computer & ~_is_learning
# A tablet that slept while it learnt must not be reported for each page. So any device is let off while it browses.
counts_as_computer = (
    is_computer | _browses | (earlier_sum("recent browsing", _browses, forgets_after_s=_BROWSING_S) > 0)
)
