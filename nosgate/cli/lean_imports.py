"""Keep two libraries out of `watch` and `analyze`, which never use them. They would take 60 MB and half a second."""

import importlib
import sys


class _Refusal:
    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name in ("pandas", "scipy.linalg"):
            raise ModuleNotFoundError(name)


def import_leanly() -> None:
    """PyArrow and Numba each look once whether those are installed. A plug-in can still import them afterwards."""
    sys.meta_path.insert(0, refusal := _Refusal())
    try:
        arrow = importlib.import_module("pyarrow")
        arrow.set_memory_pool(arrow.system_memory_pool())  # its own keeps what it has freed
        arrow.array([0])
        importlib.import_module("numba.np.arraymath")
    finally:
        sys.meta_path.remove(refusal)
