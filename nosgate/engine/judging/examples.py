"""Run a rule's examples."""

import dataclasses
import itertools
import math
from typing import Any

import polars as pl

from nosgate.basics.addresses import IPV4_MAPPED
from nosgate.basics.clock import SECOND_US
from nosgate.basics.errors import CheckError, InputError
from nosgate.engine.connections.domains import registrable_domains
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.tracker import uplink_bps
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.interface import Traffic
from nosgate.engine.judging.recollection import whole_numbers
from nosgate.engine.judging.rulebook import Rulebook, blank_rows, expressions_of
from nosgate.model.alerts import Alert
from nosgate.rules.language.calls import Calls
from nosgate.rules.language.rule import DAY_S, HOUR_S, MINUTE_S, Rule, Sign
from nosgate.settings.model import Settings

_DEVICE, _OWN_SERVER, _STRANGERS = (IPV4_MAPPED | address for address in (0xC0A8010A, 0xC6336401, 0xC6120001))
_OWN_NAME, _FIRST_DAY_PEERS = "mqtt.cloud.example", IPV4_MAPPED | 0xCB007101
_BEGINS_S = DAY_S + HOUR_S
_FIRST_DAY = {
    "camera": Calls(every_s=1, for_s=10, hosts=0, port=8883, sent_bytes=100_000),
    "computer": Calls(every_s=1, for_s=40, hosts=40, peer_name="www.site-{n}.example", received_bytes=50_000),
}


def check_rule(rule: Rule) -> list[str]:
    """Raise `CheckError` unless each limit fires on its example, and none fires on what must not fire it.

    Returns the sentence of each limit's alert.
    """
    if not isinstance(rule, Rule):
        raise InputError(f"check_rule takes a nosgate.Rule, not {rule!r}.")
    Rulebook([rule])  # which names any mistake in it
    _check_rows_stand_alone(rule)
    for what, calls in rule.must_not_fire.items():
        if alerts := alerts_of([rule], calls):
            raise CheckError(f"The rule {rule.name!r} must not fire on {what}, but says: {alerts[0].reason}")
    reasons = []
    for limit in rule.limits:
        alerts = alerts_of([dataclasses.replace(rule, limits=(limit,))], limit.example)
        which = f"the sign {limit.name!r}" if isinstance(limit, Sign) else f"the limit for {limit.span_s} s"
        if not alerts:
            counted = (
                _seen_by_rules(limit.example).select(whole_numbers(rule.counts).alias("count"), "port")["count"].sum()
            )
            raise CheckError(
                f"In the rule {rule.name!r}, {which} does not fire on its example, in which the rule counts {counted:,} "
                f"over {limit.example.for_s:g} s: {limit.example}."
            )
        reasons.append(alerts[0].reason)
    return reasons


def _seen_by_rules(calls: Calls) -> pl.DataFrame:
    """The calls alone, with nothing recalled."""
    rows = _rows(calls, 0)
    return rows.hstack(blank_rows(len(rows)).drop(rows.columns))


def _check_rows_stand_alone(rule: Rule) -> None:
    examples = [_seen_by_rules(limit.example) for limit in rule.limits]
    for rows, expression in itertools.product(examples, expressions_of(rule)):
        counted = whole_numbers(expression).alias("counted")
        try:
            apart = pl.concat(part.with_columns(counted) for part in (rows[:1], rows[1:]))
            together = rows.with_columns(counted)
        except pl.exceptions.PolarsError as error:
            raise CheckError(f"The rule {rule.name!r} fails on its example: {str(error).splitlines()[0]}") from None
        if not together.equals(apart):
            raise CheckError(
                f"The rule {rule.name!r} has an expression that looks at other rows, so a stream would be judged "
                "differently from a file. Each row must be counted by itself."
            )


def alerts_of(rules: list[Rule], calls: Calls) -> list[Alert]:
    judge = DeviceJudge("example", Settings(), Allowance(()), uplink_bps(Settings().network), rules)
    judge.start(0, DAY_S * SECOND_US)
    progress = _example_rows(calls)
    findings = judge.step(Traffic(progress["start_us"][-1] + HOUR_S * SECOND_US, progress))
    if judge.failures:
        raise CheckError(*judge.failures.values())
    return [finding.alert for finding in findings if finding.alert]


def _example_rows(calls: Calls) -> pl.DataFrame:
    """A day of keep-alives, and then the calls."""
    every_s = HOUR_S if calls.device == "doorbell" else MINUTE_S
    usual = Calls(every_s=every_s, for_s=_BEGINS_S + calls.for_s * (not calls.ends_keep_alive), port=8883, hosts=0)
    first_day = [_rows(_FIRST_DAY[calls.device], HOUR_S, _FIRST_DAY_PEERS)] if calls.device in _FIRST_DAY else []
    return pl.concat([_rows(usual, 0), *first_day, _rows(calls, _BEGINS_S)]).sort("start_us", maintain_order=True)


def _numbered(name: str | None, number: pl.Expr) -> pl.Expr:
    before, blank, after = (name or "").partition("{n}")
    return pl.concat_str(pl.lit(before), number, pl.lit(after)) if blank else pl.lit(name, pl.String)


def _rows(calls: Calls, first_s: int, first_host: int = _STRANGERS) -> pl.DataFrame:
    if not (min(calls.every_s, calls.for_s, calls.ports, calls.calls_in_a_row) > 0 and calls.hosts >= 0):
        raise InputError(f"every_s, for_s, ports and calls_in_a_row must be above 0, and hosts at least 0, in {calls}.")
    if not (isinstance(calls.proto, int) and isinstance(calls.port, int)):
        raise InputError(f"proto and port must be numbers, such as 6 for TCP and 17 for UDP, in {calls}.")
    if calls.device not in ("sensor", "doorbell", *_FIRST_DAY):
        raise InputError(f"device must be sensor, doorbell, camera or computer, in {calls}.")
    numbers = pl.select(number=pl.int_range(math.ceil(calls.for_s / calls.every_s)))
    number = pl.col("number")
    if calls.pause:
        numbers = numbers.filter(number * calls.every_s % sum(calls.pause) < calls.pause[0])
    start_us = ((first_s + number * calls.every_s) * SECOND_US).round().cast(pl.Int64)
    host = number // calls.calls_in_a_row % max(calls.hosts, 1)
    is_opening = number == 0 if calls.is_one_connection else pl.lit(True)
    whole: dict[str, Any] = {
        "connection_id": number * (not calls.is_one_connection),
        "device_hi": 0,
        "device_lo": _DEVICE,
        "peer_hi": 0,
        "peer_lo": first_host + host if calls.hosts else _OWN_SERVER,
        "sent_bytes": calls.sent_bytes,
        "received_bytes": calls.received_bytes * calls.is_answered,
        "sent_packets": calls.sent_packets,
        "unanswered_packets": calls.sent_packets * (not calls.is_answered),
    }
    rows = numbers.select(
        start_us=start_us,
        last_us=start_us,
        **whole,
        device_id=1,
        proto=calls.proto,
        port=calls.port + number % calls.ports,
        is_outbound=True,
        is_to_group=False,
        is_on_lan=calls.is_on_lan,
        is_opening=is_opening,
        is_answered=calls.is_answered,
        is_first_answer=is_opening & calls.is_answered,
        sizes_vary=calls.sizes_vary,
        dns_query=_numbered(calls.dns_query, number),
        peer_name=_numbered(calls.peer_name or (None if calls.hosts else _OWN_NAME), host),
    )
    return rows.with_columns(
        pl.col(whole).cast(pl.Int64),
        pl.col("device_id", "proto", "port").cast(pl.Int32),
        peer_domain=registrable_domains(rows["peer_name"]),
    )
