"""Turn the troubles that are seen from time to time into one message when each begins, and one when it is over."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from nosgate.basics.clock import HOUR_US
from nosgate.sites.logbook import Episode, Logged
from nosgate.sites.troubles import Trouble

# A trouble that comes back within this time is over only once it has stayed away as long. So one that comes and goes
# costs about two messages in this time, and not two each time.
_RELAPSE_US = HOUR_US


class Turns(NamedTuple):
    """What the owner is to be told."""

    begun: list[Trouble]
    ended: list[Episode]


def follow(
    notes: Logged, troubles: Sequence[Trouble], now_us: int, settle_us: int = 0, undecided: Collection[str] = ()
) -> Turns:
    """A change counts once it has lasted `settle_us`. Of the `undecided` kinds, it is not known whether they are over."""
    turns = Turns([], [])
    for kind in dict.fromkeys([*(trouble.kind for trouble in troubles), *notes.episodes]):
        seen = [trouble for trouble in troubles if trouble.kind == kind]
        news, episode = [trouble for trouble in seen if trouble.is_worth_a_message], notes.episodes.get(kind)
        if news and not episode:
            episode = notes.episodes[kind] = Episode(headline=news[0].headline, began_us=now_us)
        if not episode:
            continue
        if news and not episode.is_told and _has_lasted(episode.began_us, now_us, settle_us):
            episode.is_told = True
            turns.begun.extend(news)
        if news or (episode.is_told and (seen or kind in undecided)):
            episode.gone_us = None
            continue
        episode.gone_us = episode.gone_us or now_us
        is_relapse = episode.is_told and not _has_lasted(notes.ended_us.get(kind, 0), episode.began_us, _RELAPSE_US)
        if _has_lasted(episode.gone_us, now_us, _RELAPSE_US if is_relapse else settle_us):
            del notes.episodes[kind]
            if episode.is_told:
                notes.ended_us[kind] = now_us
                turns.ended.append(episode)
    return turns


def _has_lasted(since_us: int, now_us: int, least_us: int) -> bool:
    return abs(now_us - since_us) >= least_us  # a clock that was set back must not hold a message back
