"""Call a URL of the owner's while nosgate is well, so that another machine notices when it is not, or is dead."""

import logging
import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from nosgate.basics.errors import InputError
from nosgate.settings.load import flatten
from nosgate.settings.model import SECRET_VARIABLES
from nosgate.sites.errands import Errands
from nosgate.sites.notify import silence_libraries

HEARTBEAT_VARIABLE = SECRET_VARIABLES["notify.heartbeat_url"]
_MOST_WAIT_S = 5
log = logging.getLogger("nosgate")


class Heartbeat:
    def __init__(self, url: str) -> None:
        if not _is_web_address(url):
            raise InputError(
                f"notify.heartbeat_url (or {HEARTBEAT_VARIABLE}) must be one URL that starts with http:// or https://. "
                "It is not repeated here, since it may hold a secret."
            )
        silence_libraries()
        import requests  # only for those who use it

        self._url, self._get = url, requests.get
        self._errands, self._is_failing = Errands(), False

    def beat(self) -> None:
        has_failed = not self._errands.run(self._call, _MOST_WAIT_S)
        if has_failed and not self._is_failing:
            log.warning("warning: the heartbeat was not taken. Check notify.heartbeat_url, and the way to its host.")
        self._is_failing = has_failed

    def _call(self) -> bool:
        with self._get(self._url, timeout=_MOST_WAIT_S, stream=True) as response:  # its body is not read
            return response.ok


def heartbeat_of(given: Mapping[str, Any]) -> Heartbeat | None:
    url = str(flatten(given).get("notify.heartbeat_url", os.environ.get(HEARTBEAT_VARIABLE)) or "").strip()
    return Heartbeat(url) if url else None


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and len(url.split()) == 1
    except ValueError:
        return False
