"""Which members of a case are worth a message, given those that the receiver was told of. docs/cases.md states the rule."""

from collections.abc import Sequence

from nosgate.basics.clock import DAY_US, HOUR_US
from nosgate.model.alerts import Alert
from nosgate.model.cases import HARMS, behaviour_of
from nosgate.model.kinds import LISTED
from nosgate.model.stories import Chapter

_REMINDS_AFTER_US = 7 * DAY_US  # a harmless suspect can hold a case open for ever, and must not hide what comes later
_TOGETHER_US = HOUR_US  # suspects that begin so close are taken for one infection
_SAME_GATE_US = HOUR_US  # after a gate that was told


def is_news(new: Chapter, told: Sequence[Chapter]) -> bool:
    alert = new.member
    if isinstance(alert, Alert) and alert.gate and not any(_tells_of_gate(each, alert) for each in told):
        return True
    return not any(_covers(each, new) for each in told)


def _tells_of_gate(told: Chapter, new: Alert) -> bool:
    old = told.member
    if not (isinstance(old, Alert) and old.gate):
        return False
    return (old.gate == "refused") == (new.gate == "refused") and new.start_us <= old.end_us + _SAME_GATE_US


def _covers(told: Chapter, new: Chapter) -> bool:
    assert told.member and new.member
    old_kind, new_kind = behaviour_of(told.member).kind, behaviour_of(new.member).kind
    if not isinstance(told.member, Alert):
        return new.what == "suspect" and new_kind == old_kind and new.began_us < told.began_us + _TOGETHER_US
    is_no_graver = new_kind == old_kind or (new_kind not in HARMS and old_kind not in (LISTED, "score"))
    return is_no_graver and new.began_us < told.member.start_us + _REMINDS_AFTER_US
