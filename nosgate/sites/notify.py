"""Send a site's outbox, and the letters about its troubles, through Apprise.

Each receiver has a thread, so a dead one holds up nobody. Its URL is secret: it is never stored or shown, and the
libraries that would log it are silenced.
"""

import contextlib
import hashlib
import logging
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nosgate.basics.errors import InputError, NosgateError
from nosgate.basics.units import counted
from nosgate.model.cases import Member
from nosgate.present.messages import Message, digest_of, message_of, notices_message
from nosgate.settings.load import flatten, settings_from
from nosgate.settings.model import SECRET_VARIABLES
from nosgate.sites import outbox
from nosgate.sites.errands import Errands
from nosgate.sites.logbook import Logbook
from nosgate.store.site import Site, held
from nosgate.store.site_database import SiteDatabase

URLS_VARIABLE = SECRET_VARIABLES["notify.urls"]
# Alerts that come together are sent together: a sender waits for a pause, but not for ever.
_PAUSE_S, _MOST_WAIT_S = 3, 15
# More cases than this within the span are a storm. They become a digest, and a storm that lasts gives one for each span.
_MOST_SINGLE_MESSAGES, _STORM_S = 3, 600
_FIRST_RETRY_S, _LAST_RETRY_S = 2, 30
LAST_TRY_S = 15  # how long a command that is ending waits for its receivers
_TO_NOTE_S = 1  # and how long after that for a failure to be noted
_MOST_ANSWER_S = 120  # while `watch` runs. It is long, since a message that is given up may be delivered twice.
_TALKATIVE_LOGGERS = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")
log = logging.getLogger("nosgate")


def silence_libraries() -> None:
    for name in _TALKATIVE_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


class Receiver:
    def __init__(self, url: str, number: int) -> None:
        silence_libraries()
        import apprise  # only for those who use it, since it takes a second and 30 MB

        # Either option would have Apprise send from a pool of threads, for which Python waits before it exits.
        self._apprise: Any = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False, service_timeout=0))
        self._errands = Errands()
        with contextlib.suppress(Exception):  # whose message might repeat the URL
            self._apprise.add([url])
        if not len(self._apprise):
            raise InputError(
                f"URL number {number} of notify.urls (or NOSGATE_NOTIFY_URLS) is not valid. It is not repeated here, "
                "since it may hold a secret. Compare it with the examples in docs/sites.md."
            )
        # Long enough to tell a few receivers apart, and slow to compute, so that guesses at the URL cannot be tried in bulk.
        self.key = hashlib.scrypt(url.encode(errors="replace"), salt=b"nosgate", n=2**14, r=8, p=1, dklen=3).hex()
        self.service = f"receiver {number} ({self._apprise[0].service_name})"

    def send(self, message: Message, is_too_late: Callable[[], bool]) -> bool:
        def notify() -> bool:
            return bool(self._apprise.notify(message.body, message.title, notify_type="warning", body_format="text"))

        return self._errands.run(notify, _MOST_ANSWER_S, is_too_late)


def receivers_of(given: Mapping[str, Any]) -> list[Receiver] | None:
    """None if this process has not been told of any. An empty list means that the owner wants none."""
    urls = flatten(given).get("notify.urls", os.environ.get(URLS_VARIABLE))
    if urls is None:
        return None
    return [Receiver(url, number) for number, url in enumerate(settings_from({"notify.urls": urls}).notify.urls, 1)]


def register(database: SiteDatabase, receivers: Sequence[Receiver] | None) -> list[str]:
    """Make these the site's receivers. Returns warnings."""
    if receivers is None:
        warning = (
            f"This site sends notifications, but this command was given no URL for them. Set {URLS_VARIABLE} or "
            "notify.urls; alerts wait until then. To send none any more, give `--set notify.urls=` once."
        )
        return [warning] if database.values("SELECT 1 FROM receivers") else []
    lost = outbox.replace_receivers(database, {receiver.key: receiver.service for receiver in receivers})
    return (
        [f"A receiver is no longer in notify.urls, and will not get the {counted(lost, 'alert')} that it was owed."]
        if lost
        else []
    )


def send_outbox(site: Site, receivers: Sequence[Receiver]) -> None:
    """Try each receiver once."""
    Notifier(site, receivers, Logbook(site)).close()


class Notifier:
    """Sends from when it is started until it is closed, and tries once more then. What is left is kept."""

    def __init__(self, site: Site, receivers: Sequence[Receiver], logbook: Logbook) -> None:
        self._senders = [_Sender(site, receiver, logbook) for receiver in receivers]

    def start(self) -> None:
        for sender in self._senders:
            if not sender.ident:
                sender.start()

    def close(self, most_wait_s: float = LAST_TRY_S) -> None:
        deadline = time.monotonic() + most_wait_s
        for sender in self._senders:
            sender.deadline = deadline
            sender.is_ending.set()
        self.wake()
        self.start()
        for sender in self._senders:
            sender.join(max(0, deadline + _TO_NOTE_S - time.monotonic()))

    def wake(self) -> None:
        """There are new alerts in the outbox, perhaps new suspects, or new letters in the logbook."""
        for sender in self._senders:
            sender.has_news.set()


class _Sender(threading.Thread):
    def __init__(self, site: Site, receiver: Receiver, logbook: Logbook) -> None:
        super().__init__(daemon=True)
        self._site, self._receiver, self._logbook = site, receiver, logbook
        self.has_news, self.is_ending = threading.Event(), threading.Event()
        self.deadline = float("inf")  # by `time.monotonic`
        self._singles_at: list[float] = []
        self._digest_at = -float("inf")
        self._told: list[Member] = []  # and not yet stored as told
        self._told_notice_id = 0  # likewise
        self._retry_s = 0.0  # 0 unless the last try failed
        self._has_failed: bool | None = None  # how the last message went, until the database knows

    def run(self) -> None:
        with contextlib.ExitStack() as stack:
            database: SiteDatabase | None = None  # opened once, in case a newer nosgate migrates it meanwhile
            wait_s: float | None = 0
            is_last = False
            while not is_last:
                if self._retry_s:
                    self.is_ending.wait(self._retry_s)
                else:
                    self.has_news.wait(wait_s)
                self._wait_for_pause()
                is_last = self.is_ending.is_set()
                try:
                    with held(self._site.lock_path(f"notify-{self._receiver.key}")):
                        is_reached = self._send_letters()  # first, since they need no database
                        database = database or stack.enter_context(SiteDatabase(self._site))
                        wait_s = self._send_what_is_due(database, is_last) if is_reached else None
                        self._note_attempt(database)
                except (OSError, NosgateError):  # the site's database; whoever feeds the site says so
                    wait_s = _LAST_RETRY_S

    def _send(self, message: Message) -> bool:
        self._has_failed = not self._receiver.send(message, lambda: time.monotonic() > self.deadline)
        if self._has_failed and not self._retry_s:
            log.warning("warning: %s did not take a notification. It is kept, and sent later.", self._receiver.service)
        self._retry_s = min(_LAST_RETRY_S, 2 * self._retry_s or _FIRST_RETRY_S) if self._has_failed else 0
        return not self._has_failed

    def _send_letters(self) -> bool:
        """Returns whether none is left."""
        with self._logbook.opened() as notes:
            owed = [letter for letter in notes.letters if self._receiver.key not in letter.taken_by]
        for letter in owed:
            if not self._send(Message(letter.title, letter.body)):
                return False
            with self._logbook.opened() as notes:
                for stored in notes.letters:
                    if stored.letter_id == letter.letter_id:
                        stored.taken_by.append(self._receiver.key)
        return True

    def _wait_for_pause(self) -> None:
        deadline = time.monotonic() + _MOST_WAIT_S
        while self.has_news.is_set() and not self.is_ending.is_set() and time.monotonic() < deadline:
            self.has_news.clear()
            self.is_ending.wait(_PAUSE_S)

    def _send_what_is_due(self, database: SiteDatabase, is_last: bool) -> float | None:
        """Returns how long a digest must still wait, if one does."""
        self._settle(database)
        news, now = outbox.owed_to(database, self._receiver.key), time.monotonic()
        self._singles_at = [at for at in self._singles_at if now - at < _STORM_S]
        storm_left_s = self._digest_at + _STORM_S - now
        if news and storm_left_s > 0 and not is_last:
            return storm_left_s
        is_storm = storm_left_s > 0 or len(news) + len(self._singles_at) > _MOST_SINGLE_MESSAGES
        for batch in [news] if is_storm and news else [[each] for each in news]:
            if not self._send(digest_of(self._site, batch) if len(batch) > 1 else message_of(self._site, batch[0])):
                return None
            if is_storm:
                self._digest_at = now
            else:
                self._singles_at.append(now)
            self._told = [member for each in batch for member in each.untold]
            self._settle(database)
        if notices := outbox.notices_owed_to(database, self._receiver.key):
            if not self._send(notices_message(self._site, notices)):
                return None
            self._told_notice_id = max(each.notice_id for each in notices)
            self._settle(database)
        self._retry_s = 0
        return None

    def _settle(self, database: SiteDatabase) -> None:
        """Nothing more is sent until this has worked, or a full disk would repeat a message with every try."""
        if self._told:
            outbox.settle(database, self._receiver.key, self._told)
            self._told = []
        outbox.settle_notices(database, self._receiver.key, self._told_notice_id)
        self._told_notice_id = 0

    def _note_attempt(self, database: SiteDatabase) -> None:
        if self._has_failed is not None:
            outbox.note_attempt(database, self._receiver.key, self._has_failed)
            self._has_failed = None
