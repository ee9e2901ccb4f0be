"""Imports that run at once take turns, the one with the earliest traffic first.

A site cannot go back in time. If tomorrow's file won the race for the lock, today's would come too late to be judged.
"""

import contextlib
import logging
import secrets
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nosgate.basics.errors import InputError
from nosgate.store.files import write_text
from nosgate.store.site import Site, held, is_locked

_LOOK_EVERY_S = 0.1
_MOST_WAIT_FOR_READERS_S = 600  # one that reads a stalled pipe must not hold up the site for good
log = logging.getLogger("nosgate")


def new_partition_key(site_name: str) -> str:
    """What Dagster knows an import by. No capture's name has the slash."""
    return f"{site_name}/{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(3)}"


@dataclass(frozen=True)
class Ticket:
    site: Site
    token: str

    @classmethod
    def of(cls, data: Path, partition_key: str) -> "Ticket":
        name, _, token = partition_key.partition("/")
        if not (token.isascii() and token.replace("-", "").isalnum()):
            raise InputError(f"An import's partition is SITE/WORD, such as home/again, and not {partition_key!r}.")
        return cls(Site(data, name), token)

    @property
    def partition_key(self) -> str:
        return f"{self.site.name}/{self.token}"

    @property
    def folder(self) -> Path:
        """For the import's drafts. If it is killed, the next import deletes them."""
        return self.site.queue_folder / self.token

    @property
    def is_held(self) -> bool:
        return is_locked(self.folder / "lock")

    @contextlib.contextmanager
    def taken(self) -> Iterator[None]:
        self._others()
        draft = self.folder.with_name(f".{self.token}")  # others must not find it before it is locked
        with held(draft / "lock"):
            draft.rename(self.folder)
            try:
                yield
            finally:
                shutil.rmtree(self.folder, ignore_errors=True)

    @contextlib.contextmanager
    def turn(self, first_us: int) -> Iterator[None]:
        """Holds the site's `writer` lock, once no other import may have earlier traffic than this."""
        write_text(self.folder / "first_us", str(first_us))
        with contextlib.ExitStack() as stack:
            has_told, deadline = False, time.monotonic() + _MOST_WAIT_FOR_READERS_S
            while not (self._is_next(first_us, time.monotonic() < deadline) and self._try_to_lock(stack)):
                refuse_if_watched(self.site)
                if not has_told:
                    log.info("%s: waiting for another import to finish", self.site)
                has_told = True
                time.sleep(_LOOK_EVERY_S)
            yield

    def _is_next(self, first_us: int, waits_for_readers: bool) -> bool:
        for other in self._others():
            try:
                if (int((other.folder / "first_us").read_text()), other.token) < (first_us, self.token):
                    return False
            except FileNotFoundError:  # it is still reading its files
                if waits_for_readers:
                    return False
        return True

    def _try_to_lock(self, stack: contextlib.ExitStack) -> bool:
        with contextlib.suppress(BlockingIOError):
            stack.enter_context(held(self.site.lock_path("writer"), waits=False))
            return True
        return False

    def _others(self) -> "list[Ticket]":
        """Those that are held. It deletes the rest."""
        tickets = [Ticket(self.site, folder.name) for folder in self.site.queue_folder.glob("[!.]*")]
        live = [ticket for ticket in tickets if ticket.is_held]
        for ticket in set(tickets) - set(live):
            shutil.rmtree(ticket.folder, ignore_errors=True)
        return [ticket for ticket in live if ticket != self]


def refuse_if_watched(site: Site) -> None:
    if site.is_watched:
        raise InputError(
            f"A running `nosgate watch` feeds the site {site.name!r}, and a site takes one input at a time. "
            "Stop it first, or name another site."
        )
