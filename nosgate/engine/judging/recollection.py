"""Give rows the columns that rules recall from earlier rows."""

import copy
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.rules.language.recalls import RECALLS, BusySteps, Distinct, EarlierSum, First, Learnt, Recall, Shared
from nosgate.rules.language.rule import DAY_S
from nosgate.udfs import recall as kernels
from nosgate.udfs.expiring import ExpiringTable

# For each recall. Half of them can be filled, which takes 4 MB.
_PLACES = 1 << 17


def whole_numbers(expression: pl.Expr) -> pl.Expr:
    return expression.cast(pl.Int64).fill_null(0)


class Keys:
    """The hashes of a chunk's rows: of each row's device, and of some of its columns."""

    def __init__(self, rows: pl.DataFrame, second: Array) -> None:
        self.rows, self.second, self.device_id = rows, second, rows["device_id"].to_numpy().astype(np.int64)
        self._made: dict[tuple[str, ...], Array] = {(): self._folded(np.ones(len(rows), np.int64), self.device_id)}

    def of(self, columns: tuple[str, ...], afresh_each_s: int = 0) -> Array:
        if afresh_each_s:
            return self._folded(self.of(columns), self.second // afresh_each_s)
        if columns not in self._made:
            values = self.rows[columns[-1]]
            keys = self.of(columns[:-1])
            if values.null_count():
                keys = np.where(values.is_null().to_numpy(), kernels.NO_KEY, keys)
                values = values.fill_null("" if values.dtype == pl.String else 0)
            if values.dtype != pl.String:
                keys = self._folded(keys, values.to_numpy().astype(np.int64))
            elif keys.any():
                _, edges, text = values.to_arrow().cast(pa.large_string()).buffers()
                keys = keys.copy()
                kernels.fold_texts(keys, np.frombuffer(edges, np.int64).copy(), np.frombuffer(text, np.uint8).copy())
            self._made[columns] = keys
        return self._made[columns]

    @staticmethod
    def _folded(keys: Array, numbers: Array) -> Array:
        keys = keys.copy()
        kernels.fold_numbers(keys, numbers)
        return keys


class Recollection:
    def __init__(self, expressions: Iterable[pl.Expr]) -> None:
        """It keeps what these expressions recall, directly or through other recalls."""
        self._recalls: dict[str, Recall] = {}
        depths: dict[str, int] = {}

        def depth_of(columns: Iterable[str]) -> int:
            names = [name for name in dict.fromkeys(columns) if name in RECALLS]
            for name in (name for name in names if name not in depths):
                recall = self._recalls[name] = RECALLS[name]
                for_values = depth_of(recall.of.meta.root_names())
                for_keys = depth_of((*recall.per, *getattr(recall, "members", ())))
                # A `learnt` recall is looked up before these rows update it, so it waits only for its keys, not for
                # the columns that its value is computed from.
                depths[name] = for_keys if isinstance(recall, Learnt) else max(for_keys, for_values)
            return max((depths[name] + 1 for name in names), default=0)

        for expression in expressions:
            depth_of(expression.meta.root_names())
        # Recalls that need only earlier waves are evaluated together, since each call of Polars has its price.
        self._waves = [[name for name in depths if depths[name] == wave] for wave in sorted(set(depths.values()))]
        self._values = {name: whole_numbers(recall.of).alias(name) for name, recall in self._recalls.items()}
        self.learnt_names = [name for name, recall in self._recalls.items() if isinstance(recall, Learnt)]
        self.tables = {
            name: ExpiringTable(kernels.ENTRY, _PLACES)
            for name, recall in self._recalls.items()
            if not isinstance(recall, Shared)
        }

    def lasting(self) -> "Recollection":
        """A copy with only what was learnt or is remembered for days. The rest fits no time but the present."""
        memory = copy.copy(self)
        memory.tables = {
            name: copy.deepcopy(table)
            if name in self.learnt_names or getattr(self._recalls[name], "forgets_after_s", 0) >= DAY_S
            else ExpiringTable(kernels.ENTRY, _PLACES)
            for name, table in self.tables.items()
        }
        return memory

    def recalled(self, rows: pl.DataFrame, keys: Keys, is_learning: Callable[[str], Array]) -> pl.DataFrame:
        """`rows` with a column for each recall. `is_learning` says in which of them a name is still being learnt."""
        for wave in self._waves:
            values = rows.with_columns(self._values[name] for name in wave if name not in self.learnt_names)
            columns = []
            for name in wave:
                if name not in self.tables:
                    columns.append(values[name])
                elif name in self.learnt_names:
                    highest = self._ask(name, keys, np.zeros(len(rows), np.int64))
                    columns.append(pl.Series(name, pa.array(highest, mask=is_learning(name))))
                else:
                    columns.append(pl.Series(name, self._ask(name, keys, values[name].to_numpy(writable=True))))
            rows = keys.rows = rows.hstack(columns)
        return rows

    def learn(self, recalled: pl.DataFrame, keys: Keys, may_learn: Callable[[str], Array]) -> None:
        masks = {name: mask for name in self.learnt_names if (mask := may_learn(name)).any()}
        values = recalled.with_columns(self._values[name] for name in masks)
        for name, mask in masks.items():
            self._run(name, kernels.keep_highest, keys, values[name].to_numpy() * mask)

    def _ask(self, name: str, keys: Keys, values: Array) -> Array:
        recall, answers = self._recalls[name], np.zeros(len(values), np.int64)
        match recall:
            case EarlierSum():
                self._run(name, kernels.add_up, keys, values, recall.forgets_after_s, answers)
            case First():
                self._run(name, kernels.keep_first, keys, values, recall.forgets_after_s, answers)
            case BusySteps():
                self._run(name, kernels.count_busy_steps, keys, values, recall.step_s, recall.steps, answers)
            case Distinct():
                members = keys.of(recall.members) * (values != 0)
                self._run(name, kernels.count_distinct, keys, members, recall.within_s, recall.most, answers)
            case _:
                self._run(name, kernels.add_up, keys, values, 0, answers)
        return answers

    def _run(self, name: str, kernel: Callable[..., int], keys: Keys, values: Array, *rest: int | Array) -> None:
        recall = self._recalls[name]
        rows = kernels.Rows(keys.second, keys.device_id, keys.of(recall.per, recall.afresh_each_s), values)
        kernels.run(kernel, self.tables[name], rows, *rest)
