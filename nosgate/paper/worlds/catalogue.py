"""World files by id: those that ship, and those in the data folder. A file may extend others, and carry settings."""

import logging
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from nosgate.basics.errors import InputError, unknown
from nosgate.paper.worlds.spec import Preamble, World, parse_world, world_from
from nosgate.settings.load import flatten, parse_toml, read_text, settings_from, validated
from nosgate.settings.model import Settings
from nosgate.store.files import Document, write_text
from nosgate.store.partition import RESERVED_CHARACTERS, check_name
from nosgate.store.privacy import make_private_folder
from nosgate.store.versions import WORLD_FILE

PAPER_FAMILY = tuple(f"paper-{number}" for number in range(1, 8))
HOME_FAMILY = tuple(f"home-{number}" for number in range(1, 8))
HOUSEHOLDS = ("loud-attacks", "quiet-attacks", "many-flows", "surprises")
_SHIPPED_FOLDER = Path(str(files("nosgate.paper.worlds")))
log = logging.getLogger("nosgate")


class WorldFile(NamedTuple):
    """A checked world, with all that it extends merged in."""

    name: str
    text: str  # TOML that needs no other file
    traffic: str  # the part of it that decides the packets, in one spelling, so that equal worlds share stages
    settings: dict[str, Any]  # by dotted name

    def is_same_as(self, other: "WorldFile") -> bool:
        return (self.traffic, self.settings) == (other.traffic, other.settings)


def _files_in(folder: Path) -> dict[str, Path]:
    paths = folder.glob("[!.]*.toml")
    return {path.stem: path for path in paths if not set(path.stem) & set(RESERVED_CHARACTERS)}


def world_files(data: Path) -> dict[str, Path]:
    """A user's file with a shipped id stands here, so that `find_world` can refuse it."""
    return dict(sorted((_files_in(_SHIPPED_FOLDER) | _files_in(data / "world-files")).items()))


def shipped_world(name: str) -> WorldFile:
    return _read(name, _SHIPPED_FOLDER / f"{name}.toml", {})


def find_world(data: Path, id_or_file: str) -> WorldFile:
    """A file's id is its stem."""
    known, path = world_files(data), Path(id_or_file)
    if id_or_file in known:
        name, path = id_or_file, known[id_or_file]
    elif path.suffix.lower() == ".toml" or path.is_file():
        name = check_name(path.stem, "world")
    else:
        raise unknown("world", id_or_file, known)
    world = _read(name, path, known)
    if path.parent != _SHIPPED_FOLDER and _differs_from_shipped(world):
        raise InputError(f"{path} differs from the shipped world {name!r}. Rename the file, to keep them apart.")
    return world


def find_worlds(data: Path, ids_or_files: Iterable[str]) -> list[WorldFile]:
    """Each of them once."""
    found: dict[str, WorldFile] = {}
    for world in (find_world(data, each) for each in ids_or_files):
        if not found.setdefault(world.name, world).is_same_as(world):
            raise InputError(f"Two different worlds are named {world.name!r}. Rename one of the files.")
    return list(found.values())


def warn_of_shared_draws(worlds: Iterable[WorldFile]) -> None:
    """For worlds whose runs are about to be pooled as independent."""
    by_seed: dict[int, str] = {}
    for world in worlds:
        spec = parse_world(world.traffic, world.name)
        if isinstance(spec, World) and (other := by_seed.setdefault(spec.contention.seed, world.name)) != world.name:
            log.warning(
                "warning: %s and %s have the same contention.seed, so they draw the same random traffic, and intervals "
                "over both are too narrow. Give one of them another contention.seed.",
                other,
                world.name,
            )


def keep_world(data: Path, world: WorldFile) -> None:
    """Copy a user's world into the data folder, where the UI and later runs find it by its id."""
    path = data / "world-files" / f"{world.name}.toml"
    if world.name in _files_in(_SHIPPED_FOLDER):
        return
    try:
        # A file that is already there may extend others, and must go on following them.
        if path.exists() and _read(world.name, path, world_files(data)).text == world.text:
            return
    except InputError:
        pass  # a broken copy is replaced
    if not path.parent.exists():
        make_private_folder(path.parent)
    write_text(path, world.text)


def world_of(name: str, values: Document, origin: object, text: str | None = None) -> WorldFile:
    """From the merged keys of a file."""
    settings = flatten(validated(Preamble, _preamble_of(values), f"world {origin}").settings)
    try:
        settings_from(settings)
    except InputError as error:
        raise InputError(f"In the settings of {origin}: {error}") from None
    for section in sorted(values.keys() & Settings.model_fields.keys()):
        raise InputError(f"In {origin}, {section} is a setting and no key of a world. Move it under [settings].")
    spec = world_from({key: value for key, value in values.items() if key not in Preamble.model_fields}, origin)
    traffic = tomli_w.dumps(spec.model_dump(exclude={"description"}, exclude_defaults=True))
    return WorldFile(name, text or tomli_w.dumps(values), traffic, settings)


def _differs_from_shipped(world: WorldFile) -> bool:
    return world.name in _files_in(_SHIPPED_FOLDER) and not world.is_same_as(shipped_world(world.name))


def _preamble_of(values: Document) -> Document:
    return {key: value for key, value in values.items() if key in Preamble.model_fields}


def _read(name: str, path: Path, known: dict[str, Path]) -> WorldFile:
    text = read_text(path)
    is_whole = "extends" not in parse_toml(text, path)
    return world_of(name, _merged_keys(path, known, ()), path, text if is_whole else None)


def _merged_keys(path: Path, known: dict[str, Path], children: tuple[Path, ...]) -> Document:
    if path.resolve() in children:
        circle = " extends ".join(each.name for each in (*children, path))
        raise InputError(f"World files extend each other in a circle: {circle}. Remove one `extends`.")
    own = parse_toml(read_text(path), path)
    if isinstance(own.get("format_version"), int):
        own = WORLD_FILE.migrated(own, own["format_version"], path)
    preamble = validated(Preamble, _preamble_of(own), f"world {path}")
    own.pop("extends", None)
    if preamble.settings:  # so that `"gate.k" = 4` and `gate.k = 4` replace each other
        own["settings"] = flatten(preamble.settings)
    merged: Document = {}
    for parent in preamble.extends:
        merged = _overlaid(merged, _merged_keys(_parent_path(parent, path, known), known, (*children, path.resolve())))
    return _overlaid(merged, own)


def _parent_path(parent: str, child: Path, known: dict[str, Path]) -> Path:
    if parent.lower().endswith(".toml"):
        return child.parent / parent
    parents = known | _files_in(_SHIPPED_FOLDER) | _files_in(_SHIPPED_FOLDER / "bases")
    if parent not in parents and (child.parent / f"{parent}.toml").is_file():
        raise InputError(f'{child} extends {parent!r}, which is no world\'s id. For the file, write "{parent}.toml".')
    if parent not in parents:
        raise InputError(f"{child} extends what is not there. {unknown('world', parent, parents)}")
    return parents[parent]


def _overlaid(below: Document, above: Document) -> Document:
    """Tables merge key by key. Any other value, a list too, replaces the one below it."""
    merged = dict(below)
    for key, value in above.items():
        is_table = isinstance(value, dict) and isinstance(below.get(key), dict)
        merged[key] = _overlaid(below[key], value) if is_table else value
    return merged
