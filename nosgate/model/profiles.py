"""What a device can be taken for. That decides which limits suit it."""

from typing import NamedTuple


class Profile(NamedTuple):
    means: str
    not_judged: str  # what raises an alert on a small device, and not on this one


# Saved states have their places, so add new ones at the end.
PROFILES = {
    "small": Profile("A device with a few fixed habits, such as a plug, a lock or a camera.", ""),
    "hub": Profile(
        "A device that uses many services, such as a speaker, a television or a smart-home hub.",
        "Small or slow changes in how much it sends are not judged.",
    ),
    "resolver": Profile(
        "A device that answers the DNS queries of others.",
        "Queries that it passes on count against those who asked. Small or slow changes in how much it sends are not judged.",
    ),
    "server": Profile(
        "A device that keeps the files of others, such as a NAS.",
        "What it uploads to peers that the network knows is not judged. A large upload to a new peer is a suspect.",
    ),
    "computer": Profile(
        "A computer or a phone, which people use for anything.",
        "What it uploads to peers that the network knows is not judged. A large upload to a new peer is a suspect.",
    ),
}
