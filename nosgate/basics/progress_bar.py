"""A bar on standard error while long work runs. Only a terminal gets one, and it leaves nothing behind."""

from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tqdm import tqdm

Part = TypeVar("Part", bound=Sized)


def with_bar(parts: Iterable[Part], doing: str, total: int | None = None) -> Iterator[Part]:
    with tqdm(desc=doing, total=total, unit=" rows", unit_scale=True, leave=False, disable=None) as bar:
        for part in parts:
            yield part
            bar.update(len(part))
