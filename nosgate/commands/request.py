"""What `analyze` is asked to do."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from nosgate.read.paths import FileName


def several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


class Request(NamedTuple):
    files: Sequence[FileName]
    name: str | None
    baseline: Sequence[FileName]
    labels: FileName | None
    replaces: bool  # other traffic that is stored under that name
    has_queues: bool
