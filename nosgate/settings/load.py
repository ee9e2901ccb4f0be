"""Build settings from files and KEY=VALUE pairs, and cut them down to what one stage reads."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from nosgate.errors import InputError, unknown
from nosgate.settings.model import Section, Settings

Model = TypeVar("Model", bound=BaseModel)


def fields(model: type[BaseModel] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting, by its dotted name."""
    for name, field in model.model_fields.items():
        if isinstance(field.default, Section):
            yield from fields(type(field.default), f"{prefix}{name}.")
        else:
            yield prefix + (field.alias or name), field


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in nested.items():
        flat.update(flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value})
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    return nested


def values_of(settings: Settings) -> dict[str, Any]:
    return flatten(settings.model_dump(mode="json"))


def read_text(path: str | os.PathLike[str]) -> str:
    """A small file of text, as any editor may have saved it."""
    try:
        raw = Path(path).read_bytes()
        return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{origin} is not valid TOML: {error}.") from None


def validated(model: type[Model], values: Mapping[str, Any], what: str) -> Model:
    """`values` as a `model`, or an error that names each bad value."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = []
        for problem in error.errors()[:5]:
            where = ".".join(map(str, problem["loc"]))
            given = "" if isinstance(problem["input"], dict | list) else f" = {problem['input']!r}"
            cause = "no such key" if problem["type"] == "extra_forbidden" else problem["msg"]
            problems.append(f"{where}{given}: {cause.removeprefix('Value error, ')}".removeprefix(": "))
        raise InputError(f"Bad {what}: {'; '.join(problems)}.") from None


def settings_from(*layers: Mapping[str, Any]) -> Settings:
    """Validate nested or dotted values. Later layers win, and `none` unsets a setting that may be unset."""
    known = dict(fields())
    flat = {}
    for layer in layers:
        for key, value in flatten(layer).items():
            if key not in known:
                raise unknown("setting", key, known)
            is_unset = known[key].default is None and str(value).lower() in ("", "none", "null")
            flat[key] = None if is_unset else value
    return validated(Settings, nest(flat), "setting")


def parse_pairs(pairs: Iterable[str]) -> dict[str, str]:
    values = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as gate.k=4, not {pair!r}.")
        values[key.strip()] = value.strip()
    return values


def read_config(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    return {} if path is None else parse_toml(read_text(path), path)


def selected(settings: Settings, reads: Iterable[str]) -> dict[str, Any]:
    """The values of the named settings and sections."""
    names = set(reads)
    return {key: value for key, value in values_of(settings).items() if {key, key.partition(".")[0]} & names}


def restricted(settings: Settings, reads: Iterable[str]) -> Settings:
    """A copy that lacks every setting outside `reads`, so a stage cannot use one that its key does not cover."""
    names = set(reads)
    copy = settings.model_copy(deep=True)
    for name in Settings.model_fields.keys() - names:
        section = getattr(copy, name)
        if isinstance(section, Section):
            for field in type(section).model_fields:
                if f"{name}.{field}" not in names:
                    del section.__dict__[field]
        else:
            del copy.__dict__[name]
    return copy
