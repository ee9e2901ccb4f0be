"""What a device can be taken for. That decides which of its learnt limits hold. Those for any device always do."""

from collections.abc import Mapping
from typing import NamedTuple

from nosgate.model.kinds import RULE_KINDS

# A device whose traffic swings gets so many times a limit's least, and no limit on its quietest hours.
VARIED_FACTOR = 4
_UPLOADS_AS_SUSPECTS = "Its uploads raise no alert, but a large one to a new peer is a suspect."


class Profile(NamedTuple):
    means: str
    not_judged: str  # what raises an alert on a small device, and not on this one
    # By kind of rule: what a limit's least is multiplied by. Of other kinds, only limits that suit computers hold.
    factors: Mapping[str, int]


_AS_IT_IS = dict.fromkeys(RULE_KINDS, 1)
_WITHOUT_VOLUME = {kind: 1 for kind in RULE_KINDS if kind not in ("upload", "connections")}
# Saved states have their places, so add new ones at the end, and to the line below.
PROFILES = {
    "small": Profile("A device with a few fixed habits, such as a plug, a lock or a camera.", "", _AS_IT_IS),
    "hub": Profile(
        "A device that uses many services, such as a speaker, a television or a smart-home hub.",
        "Small or slow changes in how much it sends, and how often it calls, are not judged.",
        dict.fromkeys([*_WITHOUT_VOLUME, "upload"], VARIED_FACTOR),
    ),
    "resolver": Profile(
        "A device that answers the DNS queries of others.",
        "Queries that it passes on count against those who asked. Small or slow changes in how much it sends are not judged.",
        _AS_IT_IS | dict.fromkeys(("upload", "connections"), VARIED_FACTOR),
    ),
    "server": Profile(
        "A device that keeps the files of others, such as a NAS.",
        f"How often it calls is not judged. {_UPLOADS_AS_SUSPECTS}",
        _WITHOUT_VOLUME | {"flood": VARIED_FACTOR},
    ),
    "computer": Profile(
        "A computer or a phone, which people use for anything.",
        f"How often it calls and looks names up is hardly judged. {_UPLOADS_AS_SUSPECTS}",
        {},
    ),
}
SMALL, HUB, RESOLVER, SERVER, COMPUTER = range(len(PROFILES))
