"""What a rule can ask about the same device's earlier rows. Each function gives a column to use in expressions.

`per` names the columns that earlier rows must share with this one. A row with a null there gets 0. The name must be
unique. What was remembered is saved under it, so change it when you change `of` or `per`: it is then learnt afresh.
With `afresh_each_s`, rows of earlier steps of the clock do not count.
"""

from dataclasses import dataclass

import polars as pl

from nosgate.basics.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Recall:
    of: pl.Expr
    per: tuple[str, ...] = ()
    afresh_each_s: int = 0


@dataclass(frozen=True, kw_only=True)
class EarlierSum(Recall):
    forgets_after_s: int


@dataclass(frozen=True, kw_only=True)
class BusySteps(Recall):
    step_s: int
    steps: int


@dataclass(frozen=True, kw_only=True)
class Distinct(Recall):
    members: tuple[str, ...]
    within_s: int
    most: int


@dataclass(frozen=True, kw_only=True)
class First(Recall):
    forgets_after_s: int


class Learnt(Recall):
    pass


class Shared(Recall):
    pass


RECALLS: dict[str, Recall] = {}


def _definition(recall: Recall) -> object:
    return type(recall), vars(recall) | {"of": str(recall.of)}


def _column(name: str, recall: Recall) -> pl.Expr:
    if _definition(RECALLS.setdefault(name, recall)) != _definition(recall):
        raise InputError(f"Two rules recall different things under the name {name!r}. Rename one of them.")
    return pl.col(name)


def shared(name: str, truth: pl.Expr) -> pl.Expr:
    """The truth value, with null as false, computed once however many expressions use it. It remembers nothing."""
    return _column(name, Shared(of=truth)) > 0


def shared_number(name: str, number: pl.Expr) -> pl.Expr:
    """The same for a whole number, with null as 0. Its name can stand in another recall's `per`."""
    return _column(name, Shared(of=number))


def earlier_sum(
    name: str, of: pl.Expr, *, per: tuple[str, ...] = (), forgets_after_s: int = 0, afresh_each_s: int = 0
) -> pl.Expr:
    """The sum of `of` over earlier rows. It returns to 0 once nothing has been added for `forgets_after_s`."""
    span_s = forgets_after_s or afresh_each_s
    return _column(name, EarlierSum(of=of, per=per, forgets_after_s=span_s, afresh_each_s=afresh_each_s))


def first(name: str, of: pl.Expr, *, per: tuple[str, ...] = (), forgets_after_s: int) -> pl.Expr:
    """The first value of `of` other than 0, this row's included. It starts again after `forgets_after_s` without one."""
    return _column(name, First(of=of, per=per, forgets_after_s=forgets_after_s))


def busy_steps(name: str, when: pl.Expr, *, per: tuple[str, ...], step_s: int, steps: int) -> pl.Expr:
    """How many of the last `steps` steps of the clock held such a row, this one included. At most 31 steps."""
    return _column(name, BusySteps(of=when, per=per, step_s=step_s, steps=steps))


def distinct(
    name: str,
    members: tuple[str, ...],
    *,
    when: pl.Expr,
    most: int,
    per: tuple[str, ...] = (),
    within_s: int = 0,
    afresh_each_s: int = 0,
) -> pl.Expr:
    """How many different values the columns `members` lately had in such rows, up to `most`. Other rows get 0."""
    span_s = within_s or afresh_each_s
    recall = Distinct(of=when, per=per, members=members, within_s=span_s, most=most, afresh_each_s=afresh_each_s)
    return _column(name, recall)


def learnt(name: str, of: pl.Expr, *, per: tuple[str, ...] = ()) -> pl.Expr:
    """The highest value of `of` while the device learnt, outside incidents. It is null until learning has ended."""
    return _column(name, Learnt(of=of, per=per))
