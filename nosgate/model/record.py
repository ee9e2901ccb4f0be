"""A record's fields are also its columns in Parquet, SQL, JSON and the docs. A site's SQLite table gets one by a migration."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args, get_type_hints

Schema = Literal["worlds", "corpus", "site"]


class About(NamedTuple):
    """Makes the field that it annotates a column."""

    meaning: str
    unit: str = ""
    only_in: Schema | None = None
    is_hidden: bool = False  # stored, and shown neither by SQL nor in JSON
    sql_type: str | None = None  # where the field's type does not tell
    low: float | None = None
    high: float | None = None


def moment(meaning: str, only_in: Schema | None = None) -> About:
    return About(meaning, "µs", only_in)


class Field(NamedTuple):
    name: str
    types: tuple[Any, ...]  # the members of its union
    about: About


class Record:
    """The base of a dataclass that is also a row."""

    COLUMNS: ClassVar[tuple[Field, ...]]

    def __init_subclass__(cls) -> None:
        hints = {name: get_args(hint) for name, hint in get_type_hints(cls, include_extras=True).items()}
        cls.COLUMNS = tuple(
            Field(name, get_args(parts[0]) or parts[:1], parts[-1])
            for name, parts in hints.items()
            if parts and isinstance(parts[-1], About)
        )

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        """From a row that may have other columns too."""
        return cls(**{name: row[name] for name in cls.__annotations__ if name in row})


def plain(value: Any, schema: Schema) -> Any:
    """As JSON holds it. Records have the fields that this schema shows. A site's also have those that are no columns."""
    if dataclasses.is_dataclass(value):
        declared: tuple[Field, ...] = value.COLUMNS if isinstance(value, Record) else ()
        unshown = {each.name for each in declared if each.about.is_hidden or each.about.only_in not in (None, schema)}
        if declared and schema != "site":
            unshown |= vars(value).keys() - {each.name for each in declared}
        value = {name: each for name, each in vars(value).items() if name not in unshown}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: plain(each, schema) for name, each in value.items()}
    return [plain(each, schema) for each in value] if isinstance(value, list | tuple) else value
