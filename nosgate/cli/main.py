"""Parse the arguments, run the command, and turn failures into messages and exit codes."""

import atexit
import gc
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence

from nosgate.basics.errors import CheckError, InputError
from nosgate.cli.arguments import parser
from nosgate.cli.lean_imports import import_leanly
from nosgate.cli.terminal import printable

# The libraries make millions of objects as they load, and the default collector spends seconds going over them.
GC_THRESHOLDS = (100_000, 20, 50)
_DISK_FAULTS = {
    **dict.fromkeys(("No space left", "disk is full", "Disk quota exceeded"), "The disk is full."),
    # SQLite says only this when there is no room for the index of its journal.
    "disk I/O error": "A database could not be written, most likely because the disk is full.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    gc.set_threshold(*GC_THRESHOLDS)
    log = logging.getLogger("nosgate")
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    logging.getLogger("nosgate.stages").setLevel(logging.INFO if getattr(options, "verbose", True) else logging.WARNING)
    try:
        if options.handler in ("watch:watch", "analyze:analyze"):
            import_leanly()
        # Imported only now, so that `--help` loads no library.
        return int(pkgutil.resolve_name(f"nosgate.cli.{options.handler}")(options) or 0)
    except InputError as error:
        return _fail(str(error), 2)
    except CheckError as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("Stopped. Earlier results are whole, and the same command goes on from here.", 130)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        # SQLite, DuckDB, Arrow and Dagster each wrap a full disk in an error of their own.
        for sign, cause in _DISK_FAULTS.items():
            if _mentions(error, sign):
                advice = "Free some space (`nosgate prune` helps) and run again. Earlier results are whole."
                return _fail(f"{cause} {advice}", 2)
        if isinstance(error, OSError):
            return _fail(f"{error}. Earlier results are whole.", 2)
        raise
    finally:
        log.removeHandler(handler)


def run_and_exit() -> None:
    """The entry point. It spares the teardown of everything that the libraries made, which takes up to a second.

    `gc.freeze()` would do that too, but DuckDB 1.5 then aborts the process on Python 3.14.
    """
    code = None

    @atexit.register  # before the libraries' own handlers, so that it runs after them
    def leave() -> None:
        if code is not None:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            os._exit(code)

    code = main()
    sys.exit(code)


def _mentions(error: BaseException | None, sign: str) -> bool:
    seen = set()  # Dagster raises an error again from its own wrapper, so the chain may be a circle
    while error is not None and id(error) not in seen:
        if sign in str(error):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False


def _fail(message: str, code: int) -> int:
    print("nosgate: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return code
