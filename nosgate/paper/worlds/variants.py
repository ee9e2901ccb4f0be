"""The variants of a sweep. Each is a world of its own, so it is stored, audited and shown like any other."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote

from nosgate.basics.errors import InputError, unknown
from nosgate.paper.detectors import BUILT_IN
from nosgate.paper.worlds.catalogue import WorldFile, world_of
from nosgate.paper.worlds.spec import parse_world
from nosgate.settings.load import fields, is_setting, setting_text, settings_from
from nosgate.settings.plug_ins import is_plug_in
from nosgate.store.files import Document, hash_of

_LONGEST_NAME = 180  # when quoted for a folder, which leaves room for a hash
_NOT_VARIED = ("format_version", "description", "kind")


def variant_of(world: WorldFile, point: Mapping[str, str], given: Mapping[str, Any]) -> WorldFile:
    """`point` gives values, as typed, to settings and to keys of the world file. `given` holds the other settings."""
    values = parse_world(world.traffic, world.name).model_dump()
    places = _places(values)
    settings = world.settings | dict(given)
    for key, text in point.items():
        if is_setting(key):
            settings[key] = text
            _require_running(key, settings | dict(point), is_choice_varied="detectors" in point)
            continue
        own = places.get(key.replace(".*.", "."))
        if own is None:
            raise unknown(f"setting or key of {world.name}", key, [*dict(fields()), *places])
        override = f"budget.{key.rpartition('.')[2]}"
        if key.startswith("incidents.") and setting_text((settings | dict(point)).get(override)) != "none":
            raise InputError(f"{override} overrides {key}, so varying that would change nothing. Leave out {override}.")
        for table, name in own:
            table[name] = _typed(text)
    described = " ".join(f"{key}={text}" for key, text in point.items())
    values = _without_unset(values) | {"description": f"{world.name} with {described}", "settings": settings}
    return world_of(_name(world.name, point, given), values, f"{world.name} with {described}")


def _require_running(key: str, settings: Mapping[str, Any], is_choice_varied: bool) -> None:
    owner = key.rpartition(".")[0]
    running = settings_from({"detectors": settings.get("detectors", ())}).detectors or ("nos",)
    if (owner in BUILT_IN or is_plug_in(owner)) and owner not in running and not is_choice_varied:
        raise InputError(f"{key} changes nothing unless {owner} runs. Add --set detectors={owner}.")


def _places(values: Document) -> dict[str, list[tuple[Document, str]]]:
    """For each dotted key, the TOML tables that hold it.

    A key picks one entry of a list by its index or its name. With neither, it means all entries.
    """
    found: dict[str, list[tuple[Document, str]]] = {}

    def walk(table: Document, prefix: str) -> Iterator[tuple[str, Document, str]]:
        for name, value in table.items():
            if isinstance(value, dict):
                yield from walk(value, f"{prefix}{name}.")
            elif isinstance(value, list):
                for index, entry in enumerate(each for each in value if isinstance(each, dict)):
                    for step in dict.fromkeys(("", f"{index}.", f"{entry.get('name', index)}.")):
                        yield from walk(entry, f"{prefix}{name}.{step}")
            elif prefix or name not in _NOT_VARIED:
                yield prefix + name, table, name

    for key, table, name in walk(values, ""):
        found.setdefault(key, []).append((table, name))
    return found


def _typed(text: str) -> object:
    if text.lower() == "none":
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _without_unset(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, dict):
        return {key: _without_unset(each) for key, each in value.items() if each is not None}
    return [_without_unset(each) for each in value] if isinstance(value, list) else value


def _name(world: str, point: Mapping[str, str], given: Mapping[str, Any]) -> str:
    """Such as `tiny@gate.k=4+gate.m=6`. A hash ends it where that text alone would not tell two variants apart."""
    whole = f"{world}@" + "+".join(f"{key.replace('.*.', '.')}={text}" for key, text in point.items())
    plain = re.sub(r"\.\.\.|[^\w .@=+:-]", "_", whole)
    while len(quote(plain)) > _LONGEST_NAME:
        plain = plain[:-1]
    return plain if plain == whole and not given else f"{plain}~{hash_of([whole, given])[:6]}"
