"""Build settings from files and KEY=VALUE pairs, and cut them down to what one stage reads."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from nosgate.basics.errors import InputError, unknown
from nosgate.basics.text import BYTE_ORDER_MARK, encoding_of
from nosgate.settings import plug_ins
from nosgate.settings.model import Section, Settings

Model = TypeVar("Model", bound=BaseModel)
# Those that are easily taken for settings.
_WORLD_KEYS = ("classes", "contention", "devices", "extends", "incidents", "windows")


def fields(model: type[BaseModel] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting, by its dotted name."""
    for name, field in model.model_fields.items():
        if isinstance(field.default, Section):
            yield from fields(type(field.default), f"{prefix}{name}.")
        elif name != "plug_ins":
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
    values = settings.model_dump(mode="json")
    of_plug_ins: dict[str, Any] = values.pop("plug_ins", {})
    return flatten(values) | of_plug_ins


def changed_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those that differ from their defaults, and all of a plug-in's. Results name their detectors anyway."""
    defaults = values_of(Settings())
    return {
        key: value
        for key, value in values.items()
        if key != "detectors" and (key not in defaults or value != defaults[key])
    }


def setting_text(value: object) -> str:
    """As `--set` takes it."""
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def describe_settings(values: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={setting_text(value)}" for key, value in values.items())


def read_text(path: str | os.PathLike[str]) -> str:
    """A small file of text, as any editor may have saved it."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return re.sub(r"\r\n?", "\n", raw.decode(encoding_of(raw))).removeprefix(BYTE_ORDER_MARK)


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
            if problem["type"] == "float_parsing":
                cause = "give a plain number with no unit, such as 0.5 or 10e6"
            problems.append(f"{where}{given}: {cause.removeprefix('Value error, ')}".removeprefix(": "))
        raise InputError(f"Bad {what}: {'; '.join(problems)}.") from None


def settings_from(*layers: Mapping[str, Any]) -> Settings:
    """Validate nested or dotted values. Later layers win, and `none` unsets a setting that may be unset."""
    known = dict(fields())
    given = {key: value for layer in layers for key, value in flatten(layer).items()}
    own = {key: _unless_unset(value, known[key].default) for key, value in given.items() if key in known}
    settings = validated(Settings, nest(own), "setting")
    plug_ins.refuse_clashes(settings.detectors)
    others = {key: value for key, value in given.items() if key not in known}
    options = _plug_in_options([*settings.detectors, *(key.rpartition(".")[0] for key in others)])
    for key in others.keys() - options.keys():
        if key.partition(".")[0] in _WORLD_KEYS:
            raise InputError(
                f"{key} is a key of a world file, and no setting. Put it above [settings] in a file that extends the "
                "world, or give it to `nosgate sweep --vary`."
            )
        raise unknown("setting", key, [*known, *options])
    chosen = {key: _option_value(key, value, options[key]) for key, value in others.items()}
    in_use = {
        key: chosen.get(key, option.default)
        for key, option in options.items()
        if key.rpartition(".")[0] in settings.detectors and key not in known
    }
    return settings.model_copy(update={"plug_ins": in_use})


def is_setting(key: str) -> bool:
    return key in dict(fields()) or key in _plug_in_options([key.rpartition(".")[0]])


def _unless_unset(value: Any, default: Any) -> Any:
    return None if default is None and str(value).lower() in ("", "none", "null") else value


def _plug_in_options(names: Iterable[str]) -> dict[str, plug_ins.Option]:
    return {
        f"{name}.{argument}": option
        for name in dict.fromkeys(names)
        if plug_ins.is_plug_in(name)
        for argument, option in plug_ins.options_of(plug_ins.load_plug_in(name)).items()
    }


def _option_value(key: str, value: Any, option: plug_ins.Option) -> Any:
    if value == option.default:
        return option.default
    try:
        adapter = TypeAdapter(option.kind, config=ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True))
        return adapter.validate_python(_unless_unset(value, option.default))
    except ValidationError as error:
        raise InputError(f"Bad setting: {key} = {value!r}: {error.errors()[0]['msg']}.") from None


def parse_pairs(pairs: Iterable[str]) -> dict[str, str]:
    values = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if "://" in key:  # it may be a secret, so it is not repeated
            raise InputError("--set takes KEY=VALUE, and was given a bare URL. Write --set notify.urls=URL.")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as gate.k=4, not {pair!r}.")
        values[key.strip()] = value.strip()
    return values


def read_config(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    return {} if path is None else parse_toml(read_text(path), path)


def selected(settings: Settings, reads: Iterable[str]) -> dict[str, Any]:
    """The values of the named settings and sections."""
    names = set(reads)
    if "plug_ins" in names:
        names |= settings.plug_ins.keys()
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
