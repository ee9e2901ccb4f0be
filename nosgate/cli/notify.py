"""`nosgate notify`."""

import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor

from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.cli.common import given_settings
from nosgate.cli.terminal import print_json, print_warnings
from nosgate.present.messages import trial_message
from nosgate.settings.load import settings_from
from nosgate.sites import outbox
from nosgate.sites.logbook import read_notes
from nosgate.sites.notify import LAST_TRY_S, URLS_VARIABLE, Receiver, receivers_of, register, send_outbox
from nosgate.store.partition import data_folder
from nosgate.store.site import Site, find_site, stored_sites
from nosgate.store.site_database import SiteDatabase


def notify(options: Namespace) -> None:
    settings_from(given := given_settings(options))
    receivers = receivers_of(given)
    if not receivers:
        raise InputError(
            f"No receiver is set. Put its URL in {URLS_VARIABLE}, or under notify.urls in a --config file."
        )
    if options.test:
        failed = _send_test(options, receivers)
        done = "took the test message"
    else:
        failed = _send_outbox(find_site(data_folder(options.data), options.site), receivers)
        done = "has been sent every message that it was owed"
    if options.json:
        print_json({"receivers": [{"receiver": each.service, "ok": each not in failed} for each in receivers]})
    for receiver in () if options.json else (each for each in receivers if each not in failed):
        print(f"{receiver.service[0].upper()}{receiver.service[1:]} {done}.")
    if failed:
        raise InputError(
            f"{counted(len(failed), 'receiver')} could not be reached, or refused the message: "
            f"{', '.join(each.service for each in failed)}. Check the host, the port and the password in the URL."
        )


def _send_test(options: Namespace, receivers: list[Receiver]) -> list[Receiver]:
    """Returns those that failed. Any site that uses one of them is told how it went."""
    message, deadline = trial_message(options.site), time.monotonic() + LAST_TRY_S
    with ThreadPoolExecutor(len(receivers)) as pool:
        taken = pool.map(lambda receiver: receiver.send(message, lambda: time.monotonic() > deadline), receivers)
    failed = [receiver for receiver, is_taken in zip(receivers, taken, strict=True) if not is_taken]
    for site in stored_sites(data_folder(options.data)):
        with SiteDatabase(site) as database:
            for receiver in receivers:
                outbox.note_attempt(database, receiver.key, receiver in failed)
    return failed


def _send_outbox(site: Site, receivers: list[Receiver]) -> list[Receiver]:
    """Returns those that are still owed something."""
    with SiteDatabase(site) as database:
        # A new URL is taken for a corrected one. With only some of the known ones, the others keep what they are owed.
        known = database.values("SELECT receiver FROM receivers")
        if any(receiver.key not in known for receiver in receivers):
            if site.is_watched:
                raise InputError("The running `watch` has other URLs than these. Restart it with the new ones.")
            print_warnings(register(database, receivers))
        send_outbox(site, receivers)
        owed = database.values("SELECT DISTINCT receiver FROM outbox")
    letters = read_notes(site).letters
    return [each for each in receivers if each.key in owed or any(each.key not in one.taken_by for one in letters)]
