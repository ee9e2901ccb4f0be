"""Turn rules into what the scan takes: a list of signals, and a table of limits."""

import math
import string
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array
from nosgate.basics.errors import InputError
from nosgate.engine.judging.context import CONTEXT_SCHEMA
from nosgate.model.kinds import RULE_KINDS
from nosgate.model.profiles import COMPUTER, PROFILES, VARIED_FACTOR, Profile
from nosgate.rules.language.recalls import RECALLS
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Guard, Limit, Rule, Sign
from nosgate.tables.connections import PROGRESS
from nosgate.udfs import ledger
from nosgate.udfs.expiring import LONG_AGO_S

BLANKS = ("count", "size", "calls", "span", "whom", "hosts", "ports", "peer", "service", "targets", "domain", "sign")
_MEASURES = {
    "sum": ledger.SUM,
    "lowest": ledger.LOWEST,
    "second lowest": ledger.SECOND_LOWEST,
    "lowest hour": ledger.LOWEST_HOUR,
}
assert (len(PROFILES), COMPUTER) == (ledger.PROFILES, ledger.COMPUTER)  # a kernel cannot import the model


class Entry(NamedTuple):
    name: str  # its history is saved under this
    rule: Rule
    limit: Limit | Sign
    signal: str
    step_s: int
    steps: int

    @property
    def is_floor(self) -> bool:
        """Whether its figure is one of its lowest steps or hours."""
        return isinstance(self.limit, Limit) and self.limit.measure != "sum"

    @property
    def lasts_s(self) -> int:
        """How long a hit stands before it must be renewed."""
        if isinstance(self.limit, Sign):
            return self.limit.lasts_s
        return HOUR_S if self.limit.measure == "lowest hour" else self.step_s


class Rulebook:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self.signals: dict[str, pl.Expr] = {}  # by the name that their counts are saved under
        self.entries: list[Entry] = []
        self.beginnings: dict[str, pl.Expr] = {}  # by rule: its `began_us`
        no_rows = blank_rows(0)
        for rule in rules:
            _check(rule, no_rows)
            if sum(other.name == rule.name for other in rules) > 1:
                raise InputError(f"Two rules are named {rule.name!r}. Rename one of them.")
        for rule in sorted(rules, key=lambda rule: (RULE_KINDS.index(rule.kind), rule.name)):
            self.entries += [self._entry(rule, limit) for limit in rule.limits]
            if rule.began_us is not None:
                self.beginnings[rule.name] = rule.began_us
        names = [entry.name for entry in self.entries]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two limits would both be saved as {twice[0]!r}. Give a rule one limit for each span.")

    def __deepcopy__(self, _memo: object) -> Self:
        return self  # it never changes, and an engine is copied for each preview

    def keep_beginnings_of_signs(self, amounts: Array) -> None:
        """`amounts` has a line for each signal, and then for each beginning. Those count only on rows that are signs."""
        places = list(self.signals)
        for line, rule in enumerate(self.beginnings, len(places)):
            signs = (each for each in self.entries if each.rule.name == rule and isinstance(each.limit, Sign))
            amounts[line] *= amounts[[places.index(sign.signal) for sign in signs]].any(axis=0)

    def table(self, up_bps: float) -> Array:
        """A new table of limits, of which nothing is learnt yet."""
        table, places = np.zeros(len(self.entries), ledger.LIMIT), list(self.signals)
        for row, entry in zip(table, self.entries, strict=True):
            _, rule, limit, signal, step_s, steps = entry
            fields = {"signal": places.index(signal), "level": ledger.STEP_S.index(step_s), "steps": steps}
            fields["lasts_s"] = entry.lasts_s
            fields |= dict.fromkeys(("learns_from_s", "learns_until_s"), LONG_AGO_S)
            bounds = {"guard_least": -math.inf, "guard_most": math.inf}
            if isinstance(limit, Sign):
                bounds |= {"any_device": 1, "least": math.inf, "most_uneven": math.inf}
            else:
                bounds |= {name: getattr(limit, name) for name in ("least", "most_uneven", "busy_steps")}
                row["factors"] = [_factor(profile, rule, limit) for profile in PROFILES.values()]
                bounds["any_device"] = min(limit.any_device, limit.uplink_share * up_bps / 8 * limit.span_s)
                bounds["measure"] = _MEASURES[limit.measure]
                if limit.guard:
                    fields["guard_signal"] = places.index(_guard_name(rule, limit.guard))
                    bounds |= {"guard_least": limit.guard.least_share, "guard_most": limit.guard.most_share}
            for name, value in (fields | bounds).items():
                row[name] = value
        return table

    def _entry(self, rule: Rule, limit: Limit | Sign) -> Entry:
        if isinstance(limit, Sign):
            name = f"{rule.name}, {limit.name}"
            self.signals[name] = pl.when(limit.when).then(rule.counts.cast(pl.Int64).fill_null(0).clip(1))
            return Entry(name, rule, limit, name, MINUTE_S, 1)
        self.signals[rule.name] = rule.counts
        if limit.guard:
            self.signals[_guard_name(rule, limit.guard)] = limit.guard.counts
        fitting = [
            step_s
            for step_s in ledger.STEP_S
            if limit.span_s in range(step_s, (ledger.STEPS_KEPT + 1) * step_s, step_s)
        ]
        if not fitting:
            spans_s = {step_s * (1 + more) for step_s in ledger.STEP_S for more in range(ledger.STEPS_KEPT)}
            nearest = sorted(sorted(spans_s, key=lambda span_s: abs(span_s - limit.span_s))[:2])
            raise InputError(
                f"The rule {rule.name!r} has a span of {limit.span_s} s, which is not 1 to 16 steps of 1 s, 10 s, 1 min "
                f"or 20 min. The nearest that are: {nearest[0]} and {nearest[1]}."
            )
        step_s = fitting[0]
        if (steps := int(limit.span_s) // step_s) < max(limit.busy_steps, 1 + (limit.measure == "second lowest")):
            raise InputError(
                f"In the rule {rule.name!r}, a span of {limit.span_s} s has only {steps} steps of {step_s} s, which is too "
                "few for its `busy_steps` or its `measure`."
            )
        if limit.measure == "lowest hour" and limit.span_s % HOUR_S:
            raise InputError(f"In the rule {rule.name!r}, the lowest hour needs a span of whole hours.")
        return Entry(f"{rule.name}, {limit.measure} of {limit.span_s} s", rule, limit, rule.name, step_s, steps)


def _factor(profile: Profile, rule: Rule, limit: Limit) -> float:
    """What the limit's least is multiplied by for such a device. It is infinite where the learnt limit does not hold."""
    factor, is_a_sum = profile.factors.get(rule.kind, math.inf), limit.measure == "sum"
    if limit.suits_computers:
        return min(factor, VARIED_FACTOR) if is_a_sum else 1
    return factor if is_a_sum or factor == 1 else math.inf


def _guard_name(rule: Rule, guard: Guard) -> str:
    return f"{rule.name}, {guard.name}"


_SCHEMA = dict(pl.DataFrame(PROGRESS.arrow_schema.empty_table()).schema) | CONTEXT_SCHEMA


def expressions_of(rule: Rule) -> list[pl.Expr]:
    signs = [limit.when for limit in rule.limits if isinstance(limit, Sign)]
    return [
        rule.counts,
        *signs,
        *(limit.guard.counts for limit in rule.limits if isinstance(limit, Limit) and limit.guard),
    ]


def blank_rows(count: int) -> pl.DataFrame:
    """With every column that a rule may use."""
    return pl.DataFrame(schema=_SCHEMA | dict.fromkeys(RECALLS, pl.Int64)).clear(count)


def _check(rule: Rule, no_rows: pl.DataFrame) -> None:
    """A rule may come from another package, so its mistakes are named before any traffic is read."""

    def refuse(fault: str) -> InputError:
        return InputError(f"The rule {rule.name!r} {fault}.")

    if rule.kind not in RULE_KINDS:
        raise refuse(f"has the kind {rule.kind!r}. Give one of: {', '.join(RULE_KINDS)}")
    if not isinstance(rule.limits, tuple | list) or not rule.limits:
        raise refuse("needs a tuple of limits, such as limits=(Limit(...),)")
    for limit in (limit for limit in rule.limits if isinstance(limit, Limit)):
        if not 0 < min(limit.any_device, limit.least, limit.uplink_share) < math.inf:
            raise refuse("has a limit that needs `any_device` or `least`, above 0")
        if limit.measure not in _MEASURES:
            raise refuse(f"has the measure {limit.measure!r}. Give one of: {', '.join(_MEASURES)}")
    if rule.same_targets not in ("peers", "networks", "any", "none"):
        raise refuse(f"has same_targets={rule.same_targets!r}. Give one of: peers, networks, any, none")
    try:
        unknown = {name for _, name, _, _ in string.Formatter().parse(rule.sentence)} - {*BLANKS, None}
        rule.sentence.format(**dict.fromkeys((*BLANKS, *map(str, unknown)), ""))
    except (ValueError, LookupError, AttributeError) as error:
        raise refuse(f"has a sentence that cannot be filled in: {error}") from None
    if unknown:
        raise refuse(f"has {{{unknown.pop()}}} in its sentence. It may use: {', '.join(BLANKS)}")
    if not isinstance(rule.must_not_fire, Mapping):
        raise refuse('needs a dict as `must_not_fire`, such as {"a few calls": Calls(every_s=60, for_s=600)}')
    for expression in expressions_of(rule):
        if not isinstance(expression, pl.Expr):
            raise refuse(f'needs a Polars expression to count, such as pl.col("is_opening"), and not {expression!r}')
        if absent := set(expression.meta.root_names()) - set(no_rows.columns):
            raise refuse(f"uses the column {absent.pop()!r}. It may use: {', '.join(_SCHEMA)}")
        try:
            kind = no_rows.select(expression).dtypes[0]
        except pl.exceptions.PolarsError as error:
            raise refuse(f"has an expression that Polars refuses: {str(error).splitlines()[0]}") from None
        if not (kind.is_integer() or kind == pl.Boolean):
            raise refuse(f"counts values of the type {kind}. Give a whole number or a truth value, and divide with //")
