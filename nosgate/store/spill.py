"""Where a query spills that has no folder of its own. DuckDB would choose `./.tmp`, which other users can read."""

import functools
import secrets
import tempfile


def private_spill_path() -> str:
    """A new one for each connection. DuckDB makes it when it is needed, and takes an empty one as "do not spill"."""
    try:
        return f"{_folder_of_process().name}/{secrets.token_hex(6)}"
    except OSError:  # most queries need none, so a full disk must not stop them
        return ""


@functools.cache
def _folder_of_process() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="nosgate-", ignore_cleanup_errors=True)
