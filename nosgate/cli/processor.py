"""Say what to do on a processor without AVX2, where the usual builds of two libraries would crash without a word."""

import importlib
import os
import shlex
import signal
import sys
import warnings
from pathlib import Path

from nosgate.basics.errors import InputError

# For each library: what helps, and pip's arguments for it.
_REMEDIES = {
    "polars": ("Polars has a build for older processors", "'polars[rtcompat]=={}'"),
    "duckdb": (
        "DuckDB has no such build. Run nosgate on a newer machine, or try compiling DuckDB here, which needs a C++ compiler",
        "--force-reinstall --no-deps --no-binary duckdb duckdb=={}",
    ),
}


def require_libraries_that_run() -> None:
    if not _lacks_avx2() or not (crashing := list(filter(_crashes, _REMEDIES))):
        return
    from importlib.metadata import version

    lines = ["This processor lacks AVX2. If it is a virtual machine's, set its type to `host`. Otherwise:"]
    for library in crashing:
        remedy, arguments = _REMEDIES[library]
        lines += [f"{remedy}:", f"  {shlex.quote(sys.executable)} -m pip install {arguments.format(version(library))}"]
    raise InputError("\n".join(lines))


def _lacks_avx2() -> bool:
    try:
        with Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
            flags = next((line.split() for line in lines if line.startswith("flags")), [])
    except OSError:
        return False
    return "sse2" in flags and "avx2" not in flags  # every 64-bit x86 has the first


def _crashes(library: str) -> bool:
    """Only an import can tell which build is installed, so a copy of this process tries it."""
    if library in sys.modules:
        return False
    if not (child := os.fork()):
        try:
            import resource

            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            warnings.simplefilter("ignore")
            importlib.import_module(library)
        finally:
            os._exit(0)
    try:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGILL
    except ChildProcessError:  # whoever started us ignores SIGCHLD, so the child's fate is not kept
        return False
