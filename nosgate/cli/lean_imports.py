"""Keep two libraries out of `watch` that it never uses. They would take 60 MB for as long as it runs."""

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
        importlib.import_module("pyarrow").array([0])
        importlib.import_module("numba.np.arraymath")
    finally:
        sys.meta_path.remove(refusal)
