"""Send a site's outbox through Apprise. Each receiver has a thread, so a dead one holds up nobody.

A receiver's URL is secret. It is never stored or shown, and the libraries that would log it are silenced.
"""

import contextlib
import hashlib
import logging
import os
import threading
import time
from collections.abc import Sequence
from typing import Any, Self

from nosgate.basics.errors import InputError, NosgateError
from nosgate.settings.load import settings_from
from nosgate.settings.model import Settings
from nosgate.sites import outbox
from nosgate.sites.messages import Message, digest_of, message_of
from nosgate.store.site import Site, held
from nosgate.store.site_database import SiteDatabase

URLS_VARIABLE = "NOSGATE_NOTIFY_URLS"
# Alerts that come together are sent together: a sender waits for a pause, but not for ever.
_PAUSE_S, _MOST_WAIT_S = 3, 15
# More alerts than this within the span are a storm. They become a digest, and a storm that lasts gives one for each span.
_MOST_SINGLE_MESSAGES, _STORM_S = 3, 600
_FIRST_RETRY_S, _LAST_RETRY_S = 2, 30
_LAST_TRY_S = 15  # how long a command that is ending waits for its receivers
_TALKATIVE_LOGGERS = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")
log = logging.getLogger("nosgate")


class Receiver:
    def __init__(self, url: str, number: int) -> None:
        for name in _TALKATIVE_LOGGERS:
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        import apprise  # only for those who use it, since it takes a second and 30 MB

        self._apprise: Any = apprise.Apprise()
        with contextlib.suppress(Exception):  # whose message might repeat the URL
            self._apprise.add([url])
        if not len(self._apprise):
            raise InputError(
                f"URL number {number} of notify.urls is none that Apprise can use. It is not repeated here, since it "
                "may hold a secret. Compare it with the examples in docs/sites.md."
            )
        # Too short to give the URL away, and long enough to tell a few receivers apart.
        self.key = hashlib.sha256(url.encode(errors="replace")).hexdigest()[:6]
        self.service = f"receiver {number} ({self._apprise[0].service_name})"

    def send(self, message: Message) -> bool:
        with contextlib.suppress(Exception):
            return bool(self._apprise.notify(message.body, message.title, notify_type="warning", body_format="text"))
        return False


def receivers_of(settings: Settings) -> list[Receiver]:
    urls = settings.notify.urls or settings_from({"notify.urls": os.environ.get(URLS_VARIABLE, "")}).notify.urls
    return [Receiver(url, number) for number, url in enumerate(urls, 1)]


class Notifier:
    """Sends for as long as it is entered, and tries once more at the end. What is left stays in the outbox."""

    def __init__(self, database: SiteDatabase, receivers: Sequence[Receiver]) -> None:
        if receivers:
            outbox.register(database, {receiver.key: receiver.service for receiver in receivers})
        self._senders = [_Sender(database.site, receiver) for receiver in receivers]

    def __enter__(self) -> Self:
        for sender in self._senders:
            sender.start()
        return self

    def __exit__(self, *_error: object) -> None:
        deadline = time.monotonic() + _LAST_TRY_S
        for sender in self._senders:
            sender.is_ending.set()
        self.wake()
        for sender in self._senders:
            sender.join(max(0, deadline - time.monotonic()))

    def wake(self) -> None:
        """There are new alerts in the outbox."""
        for sender in self._senders:
            sender.has_news.set()


class _Sender(threading.Thread):
    def __init__(self, site: Site, receiver: Receiver) -> None:
        super().__init__(daemon=True)
        self._site, self._receiver = site, receiver
        self.has_news, self.is_ending = threading.Event(), threading.Event()
        self._singles_at: list[float] = []
        self._digest_at = -float("inf")
        self._retry_s = 0.0  # 0 unless the last try failed

    def run(self) -> None:
        wait_s: float | None = 0
        while True:
            if self._retry_s:
                self.is_ending.wait(self._retry_s)
            else:
                self.has_news.wait(wait_s)
            self._wait_for_pause()
            is_last = self.is_ending.is_set()
            try:
                wait_s = self._send_what_is_due(is_last)
            except (OSError, NosgateError):  # the site's database; whoever writes to it says so
                self._retry_s = _LAST_RETRY_S
            if is_last:
                return

    def _wait_for_pause(self) -> None:
        deadline = time.monotonic() + _MOST_WAIT_S
        while self.has_news.is_set() and not self.is_ending.is_set() and time.monotonic() < deadline:
            self.has_news.clear()
            self.is_ending.wait(_PAUSE_S)

    def _send_what_is_due(self, is_last: bool) -> float | None:
        """Returns how long a digest must still wait, if one does."""
        site, key, now = self._site, self._receiver.key, time.monotonic()
        with held(site.lock_path(f"notify-{key}")), SiteDatabase(site) as database:
            alerts = outbox.owed_to(database, key)
            self._singles_at = [at for at in self._singles_at if now - at < _STORM_S]
            is_storm = len(alerts) + len(self._singles_at) > _MOST_SINGLE_MESSAGES or now - self._digest_at < _STORM_S
            if alerts and now - self._digest_at < _STORM_S and not is_last:
                return self._digest_at + _STORM_S - now
            for batch in [alerts] if is_storm and alerts else [[alert] for alert in alerts]:
                is_sent = self._receiver.send(digest_of(site, batch) if len(batch) > 1 else message_of(site, batch[0]))
                self._note(database, is_sent)
                if not is_sent:
                    return None
                outbox.settle(database, key, batch)
                if is_storm:
                    self._digest_at = now
                else:
                    self._singles_at.append(now)
        self._retry_s = 0
        return None

    def _note(self, database: SiteDatabase, is_sent: bool) -> None:
        if not is_sent and not self._retry_s:
            log.warning("warning: %s did not take a notification. It is kept, and sent later.", self._receiver.service)
        self._retry_s = 0 if is_sent else min(_LAST_RETRY_S, 2 * self._retry_s or _FIRST_RETRY_S)
        outbox.note_attempt(database, self._receiver.key, not is_sent)
