"""What nosgate could not see."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from nosgate.model.record import About, Record, moment


@dataclass(kw_only=True)
class Unjudged(Record):
    reason: Annotated[str, About("Why. [The manual](mishaps.md#what-was-not-judged) explains each reason.")]
    records: Annotated[
        int, About("How many packets or flow records. A record of both directions counts as one.", low=0)
    ]
    first_us: Annotated[int, moment("The time of the first, or of the traffic before it if that is not known.")]
    last_us: Annotated[int, moment("The time of the last, or of the traffic after it.")]


@dataclass(kw_only=True)
class Gap(Record):
    start_us: Annotated[int, moment("The first minute without traffic.")]
    end_us: Annotated[int, moment("The next minute with some.")]


class RecentLoss(NamedTuple):
    """Traffic that was not judged, and may have hidden an attack."""

    reason: str
    records: int  # in a capture, or in a site's last day of traffic
    first_us: int
    last_us: int
    advice: str
    is_much: bool  # in a site's latest hour of traffic and the one before it. Then nosgate is not well.
    is_of_unknown_size: bool
