"""A new peer that the device keeps calling.

A new address means little, since clouds rotate theirs. One more standing peer than a service ever had means a lot.

A peer *stands* at a *pace* if it is called in nearly every step of that length. Say that a hub always kept one peer
standing on tcp/8883. Its *room* there is then 1. If it moves to another address, one peer still stands, and nothing is
said. If it keeps calling the old one and a new one, two stand together, and the new one is reported.
"""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.recalls import busy_steps, distinct, earlier_sum, learnt, shared
from nosgate.rules.language.rule import DAY_S, HOUR_S, MINUTE_S, Rule, Sign
from nosgate.rules.language.terms import (
    HOST,
    SERVICE,
    TARGET,
    has_answered,
    is_answered,
    is_computer,
    is_known_service,
    is_known_target,
)

# A peer that averages more than this over its busy minutes is a stream or a download, which the rules on volume judge.
_MOST_BYTES_A_MINUTE = 50_000
_MOST_PEERS = 16  # on one service; a device with more has no habits to speak of
_HALF_HOUR_S = 30 * MINUTE_S
# The length of a step, and the steps in which a peer must be called, but for one, in order to stand.
_PACES = {"minutes": (MINUTE_S, 12), "five minutes": (5 * MINUTE_S, 8), "half hours": (_HALF_HOUR_S, 8)}
_LONG_SESSION_MINUTES = 20  # a shorter one on a known service is ordinary use


def _stands(name: str, when: pl.Expr, per: tuple[str, ...], step_s: int, steps: int) -> pl.Expr:
    return busy_steps(name, when, per=per, step_s=step_s, steps=steps) >= steps - 1


def _is_light(name: str, per: tuple[str, ...]) -> pl.Expr:
    starts_a_minute = earlier_sum(f"{name}'s rows of the minute", pl.lit(1), per=per, afresh_each_s=MINUTE_S) == 0
    excess = pl.col("sent_bytes") + pl.col("received_bytes") - _MOST_BYTES_A_MINUTE * starts_a_minute.cast(pl.Int64)
    so_far = earlier_sum(f"{name}'s excess of bytes", excess, per=per, forgets_after_s=DAY_S) + excess
    return shared(f"{name} is light", so_far < 0)


_every_row, _peer_is_light, _service_is_light = pl.lit(True), _is_light("peer", TARGET), _is_light("service", SERVICE)
_stands_at = {pace: _peer_is_light & _stands(f"peer's {pace}", _every_row, TARGET, *_PACES[pace]) for pace in _PACES}
_stands_at_all = pl.any_horizontal(_stands_at.values())

# The peers that stand on the service together. One that has been quiet for half the time was replaced.
_together = {
    pace: distinct(f"peers of {pace}", HOST, when=_stands_at_all, per=SERVICE, within_s=within_s, most=_MOST_PEERS)
    for pace, within_s in (("minutes", 10 * MINUTE_S), ("five minutes", 20 * MINUTE_S), ("half hours", 2 * HOUR_S))
}
# A pool of addresses that are called in turn counts as one more peer.
_hosts_now = distinct(
    "peers of the half hour", HOST, when=_peer_is_light, per=SERVICE, afresh_each_s=_HALF_HOUR_S, most=2
)
_has_pool = _stands("half hours with several peers", _hosts_now > 1, SERVICE, *_PACES["half hours"])
_together["half hours"] = pl.max_horizontal(_together["half hours"], 2 * _has_pool.cast(pl.Int64))


def _room(pace: str) -> pl.Expr:
    """How many peers may stand together: what the service had while learning, and some more if that was several."""
    step_s, steps = _PACES[pace]
    slower = [pl.when(_stands_at[other]).then(_together[other]) for other in _PACES if _PACES[other][0] >= step_s]
    # A service in steady use may come to rest on one address, also if it never did before.
    is_steady = _service_is_light & _stands(f"service's {pace}", _every_row, SERVICE, step_s, 2 * steps)
    most = learnt(f"most peers of {pace}", pl.max_horizontal(*slower, is_steady.cast(pl.Int64)), per=SERVICE)
    return (2 * most - 1).clip(0)  # with several, all but one may be handing over to a successor


_is_one_too_many = {pace: _together[pace] > _room(pace) for pace in _PACES}
# A peer that has stood for hours in the place of another is as good as known.
_replaces = _stands_at["half hours"] & ~_is_one_too_many["half hours"]
_is_adopted = earlier_sum("adopted peers", _replaces, per=TARGET, forgets_after_s=30 * DAY_S) > 0
# Unanswered calls on a known service are retries against a cloud that is down.
_is_suspect = shared(
    "suspect peer", ~is_known_target & ~_is_adopted & ~is_computer & (~is_known_service | is_answered | has_answered)
)
_is_long_session = _stands("peer's long session", _every_row, TARGET, MINUTE_S, _LONG_SESSION_MINUTES)


def _sign(pace: str, says: str, why: str, every_s: int, also: pl.Expr = _every_row) -> Sign:
    step_s, steps = _PACES[pace]
    has_learnt_enough = pl.col("learnt_s") >= max(3 * step_s * steps, 4 * HOUR_S)
    when = _is_suspect & _stands_at[pace] & _is_one_too_many[pace] & has_learnt_enough & also
    example = Calls(every_s=every_s, for_s=2 * step_s * steps, port=8883)
    return Sign(name=pace, when=when, says=says, lasts_s=step_s, why=why, example=example)


RULE = Rule(
    name="beacon",
    kind="beacon",
    limits=(
        _sign(
            "minutes",
            "nearly every minute for over ten minutes",
            "A bot that awaits orders calls once or twice a minute.",
            every_s=30,
            also=~is_known_service | _is_long_session,
        ),
        _sign(
            "five minutes",
            "nearly every five minutes for over half an hour",
            "Errands come at random, and leave gaps.",
            every_s=240,
        ),
        _sign(
            "half hours",
            "nearly every half hour for over three hours",
            "A quiet implant calls a few times an hour, but never stops.",
            every_s=900,
        ),
    ),
    sentence="kept calling the new peer {peer} on {service}, {sign}; it never kept so many such peers on that service",
    advice="Check whether it was updated or linked to a new service. If not, it may be taking orders: unplug it and reset it.",
    must_not_fire={
        "a server that takes the place of the usual one": Calls(
            every_s=60, for_s=6 * HOUR_S, port=8883, ends_keep_alive=True
        ),
        "a long download": Calls(every_s=1, for_s=HOUR_S, received_bytes=100_000),
        "retries while the cloud is down": Calls(every_s=30, for_s=HOUR_S, port=8883, is_answered=False),
    },
)
