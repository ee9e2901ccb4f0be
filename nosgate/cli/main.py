"""Parse the arguments, run the command, and turn failures into messages and exit codes."""

import errno
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence

from nosgate.cli.arguments import parser
from nosgate.cli.terminal import printable
from nosgate.errors import CheckError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    log = logging.getLogger("nosgate")
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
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
    except OSError as error:
        advice = " Free some space and run again." if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        return _fail(f"{error}.{advice} Earlier results are whole.", 2)
    finally:
        log.removeHandler(handler)


def _fail(message: str, code: int) -> int:
    print("nosgate: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return code
