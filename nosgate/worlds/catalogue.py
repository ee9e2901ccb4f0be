"""World files by id: those that ship, and those in the data folder."""

from importlib.resources import files
from pathlib import Path

from nosgate.errors import InputError, unknown
from nosgate.settings.load import read_text
from nosgate.store.files import write_text
from nosgate.store.partition import RESERVED_CHARACTERS, check_name
from nosgate.worlds.spec import parse_world

PAPER_WORLDS = tuple(f"home-{number}" for number in range(1, 8))
HOUSEHOLDS = ("loud-attacks", "quiet-attacks", "many-flows", "surprises")


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in Path(str(files("nosgate.worlds"))).glob("*.toml")}


def world_files(data: Path) -> dict[str, Path]:
    own = {
        path.stem: path
        for path in (data / "world-files").glob("[!.]*.toml")
        if not set(path.stem) & set(RESERVED_CHARACTERS)
    }
    return dict(sorted((own | _shipped()).items()))


def find_world(data: Path, id_or_file: str) -> tuple[str, str]:
    """A world's id and its validated text. A file's id is its stem."""
    known, path = world_files(data), Path(id_or_file)
    if id_or_file in known:
        name, text = id_or_file, read_text(known[id_or_file])
    elif path.suffix.lower() == ".toml" or path.is_file():
        name, text = check_name(path.stem, "world"), read_text(path)
        if name in _shipped() and text != read_text(known[name]):
            raise InputError(f"{path} differs from the shipped world {name!r}. Rename the file, to keep them apart.")
    else:
        raise unknown("world", id_or_file, known)
    parse_world(text, id_or_file)
    return name, text


def keep_world(data: Path, name: str, text: str) -> None:
    """Copy a user's world into the data folder, where the UI and later runs find it by its id."""
    if name not in _shipped():
        write_text(data / "world-files" / f"{name}.toml", text)
