"""Look after a site's troubles for the command that feeds it: tell the owner of them, and else send the heartbeat."""

import contextlib
import secrets
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from nosgate.basics.clock import SECOND_US, machine_us
from nosgate.basics.errors import NosgateError
from nosgate.present import messages
from nosgate.sites import episodes
from nosgate.sites.failures import is_importing
from nosgate.sites.heartbeat import heartbeat_of
from nosgate.sites.logbook import Letter, Logbook, Logged
from nosgate.sites.notify import Notifier, receivers_of
from nosgate.sites.troubles import HEADLINES, INPUT, RECEIVER, STORAGE, Trouble, troubles_of, troubles_outside_database
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

_LOOK_EVERY_S, _BEAT_EVERY_S = 2, 60
_SETTLE_US = 10 * SECOND_US  # a line that reconnects, or a firewall that reloads, is back sooner
_MOST_LETTERS = 12  # for a receiver that is down. The latest say how things stand.
# An import has waited for its alerts already, and may wait for the heartbeat. Together that stays under 30 s.
_LAST_TRY_AFTER_IMPORT_S = 8


class Lookout:
    def __init__(self, site: Site, given: Mapping[str, Any]) -> None:
        self.site, self.receivers, self.heartbeat = site, receivers_of(given), heartbeat_of(given)
        self.logbook, self._has_written = Logbook(site), False
        self._opened = contextlib.ExitStack()
        self._database: SiteDatabase | None = None  # kept open, in case a newer nosgate migrates it meanwhile

    def look(self, faults: Mapping[str, str] | None, settle_us: int = 0, undecided: Collection[str] = ()) -> bool:
        """Note what the owner is to be told. Returns whether nosgate is well. See `troubles_of` and `episodes.follow`."""
        now_us, keys = machine_us(), {receiver.key for receiver in self.receivers or ()}
        try:
            if not self._database:
                self._database = self._opened.enter_context(SiteDatabase(self.site, survives_full_disk=True))
            database = self._database
            with database.snapshot():
                troubles = troubles_of(database, now_us, faults)
                keys.update(database.values("SELECT receiver FROM receivers"))
        except (OSError, NosgateError) as error:
            troubles, undecided = troubles_outside_database(self.site, now_us, faults), HEADLINES
            troubles = troubles or [Trouble(STORAGE, f"The site cannot be read. {error}")]
        with self.logbook.opened() as notes:
            if keys:
                self._write_letters(notes, episodes.follow(notes, troubles, now_us, settle_us, undecided), troubles)
            notes.letters = [letter for letter in notes.letters if not keys <= set(letter.taken_by)][-_MOST_LETTERS:]
        return not troubles and not undecided

    def rest(self) -> None:
        """To be called by the thread that has looked."""
        self._opened.close()
        self._database = None

    def owes_letters(self) -> bool:
        with self.logbook.opened() as notes:
            return any(each.key not in letter.taken_by for each in self.receivers or () for letter in notes.letters)

    def _write_letters(self, notes: Logged, turns: episodes.Turns, troubles: list[Trouble]) -> None:
        written = []
        if turns.ended:
            spans = [(each.headline, each.began_us, each.gone_us or each.began_us) for each in turns.ended]
            left = [each.headline for each in troubles if each.kind != RECEIVER]  # whoever reads this has been reached
            written.append(messages.recovery_message(self.site, spans, list(dict.fromkeys(left))))
        if turns.begun:
            texts = [trouble.text for trouble in turns.begun]
            written.append(messages.trouble_message(self.site, turns.begun[0].headline, texts, machine_us()))
        self._has_written |= bool(written)
        notes.letters += [Letter(letter_id=secrets.token_hex(4), **message._asdict()) for message in written]


@contextlib.contextmanager
def telling_after_import(site: Site, given: Mapping[str, Any]) -> Iterator[None]:
    """Around an import, however it ends."""
    lookout, has_succeeded = Lookout(site, given), False
    try:
        yield
        has_succeeded = True
    finally:
        if site.exists and not site.is_watched and not is_importing(site):  # or else the other command looks
            is_well = lookout.look(None)
            lookout.rest()
            if lookout.owes_letters():
                Notifier(site, lookout.receivers or (), lookout.logbook).close(_LAST_TRY_AFTER_IMPORT_S)
            if is_well and has_succeeded and lookout.heartbeat:
                lookout.heartbeat.beat()


class WatchLookout(Lookout):
    """It looks from a thread of its own, so it also notices a `watch` that hangs."""

    def __init__(self, site: Site, given: Mapping[str, Any]) -> None:
        super().__init__(site, given)
        self.notifier = Notifier(site, self.receivers or (), self.logbook)
        self._faults: dict[str, str] = {}
        # That the last run's trouble is over is known only once traffic has come, and a save has worked.
        self._undecided = frozenset((INPUT, STORAGE))
        self._is_ending, self._thread = threading.Event(), threading.Thread(target=self._keep_looking, daemon=True)

    def start(self) -> None:
        if not self._thread.ident:
            self._publish()
            self.notifier.start()
            self._thread.start()

    def report(self, kind: str, fault: str | None, was_tried: bool = True) -> None:
        """What `watch` has found out about itself. None means that this works, if it `was_tried`."""
        if self._faults.get(kind) != fault:
            # Replaced and never changed, since the other thread reads it.
            self._faults = {key: text for key, text in (self._faults | {kind: fault}).items() if text}
            self._publish()
        if was_tried:
            self._undecided -= {kind}

    def close(self) -> None:
        """Look a last time, and try once more to send what is owed."""
        self._is_ending.set()
        if self._thread.ident:
            self._thread.join()
        if self.site.exists:
            self.look(self._faults, undecided=self._undecided)
            self.rest()
            self._faults = {}
            self._publish()
        self.notifier.close()

    def _publish(self) -> None:
        with self.logbook.opened() as notes:
            notes.faults = {kind: messages.shortened(text) for kind, text in self._faults.items()}

    def _keep_looking(self) -> None:
        beaten_at = -float("inf")
        while not self._is_ending.wait(_LOOK_EVERY_S):
            is_well = self.look(self._faults, _SETTLE_US, self._undecided)
            if self._has_written:
                self._has_written = False
                self.notifier.wake()
            if is_well and self.heartbeat and time.monotonic() - beaten_at >= _BEAT_EVERY_S:
                beaten_at = time.monotonic()
                self.heartbeat.beat()
        self.rest()
