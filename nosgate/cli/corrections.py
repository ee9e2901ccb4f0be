"""`nosgate mute`, `nosgate relearn` and `nosgate name`."""

from argparse import Namespace

from nosgate.basics.clock import local_time
from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.cli.common import chosen_site
from nosgate.cli.terminal import print_json, print_table, print_warnings, printable
from nosgate.sites import corrections, records
from nosgate.sites.records import who
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def mute(options: Namespace) -> None:
    site, narrows = (
        chosen_site(options),
        any(each is not None for each in (options.kind, options.peer, options.duration)),
    )
    if options.remove is not None and (options.device is not None or narrows):
        raise InputError("--remove takes a mute's id alone. Leave out --device, --kind, --peer and --for.")
    if narrows and options.device is None:
        raise InputError("A mute is for one device. Name it with --device.")
    if options.remove is not None:
        with SiteDatabase(site) as database:
            removed = corrections.remove_mute(database, options.remove)
        _say(options, {"removed": removed}, f"Removed mute {removed['mute_id']}: {records.mute_text(removed)}.")
    elif options.device is not None:
        _add(site, options)
    else:
        _list(site, options)


def relearn(options: Namespace) -> None:
    site = chosen_site(options)
    with SiteDatabase(site) as database:
        device = corrections.ask_to_relearn(database, options.device)
    _say(options, device, corrections.relearning_text(site, device))


def name(options: Namespace) -> None:
    with SiteDatabase(chosen_site(options)) as database:
        device = corrections.name_device(database, options.device, options.name)
    _say(options, device, f"The device is now shown as {who(device)}.")


def _add(site: Site, options: Namespace) -> None:
    with SiteDatabase(site) as database:
        added = corrections.add_mute(database, options.device, options.kind, options.peer, options.duration)
    if not added["is_device_known"]:
        print_warnings([f"The site has not seen {added['device']} yet. The mute will hold once it does."])
    marked = f" It covers {counted(len(added['muted_alerts']), 'running alert')}." if added["muted_alerts"] else ""
    undo = site.command("mute", "--remove", str(added["mute_id"]))
    _say(
        options,
        added,
        f"Mute {added['mute_id']}: {records.mute_text(added)}, {_until(added)}.{marked}",
        f"To take it back: {undo}",
    )


def _list(site: Site, options: Namespace) -> None:
    with SiteDatabase(site, survives_full_disk=True) as database:
        mutes = records.read_listed_mutes(database)
    if options.json or not mutes:
        _say(options, {"mutes": mutes}, "The site has no mutes.")
        return
    rows = [
        [
            each["mute_id"],
            who(each),
            each["kind"] or "any",
            each["peer"] or "any",
            _until(each) + " (over)" * each["has_ended"],
        ]
        for each in mutes
    ]
    print_table(["id", "device", "kind", "peer", "lasts"], rows, "r")


def _until(mute: Document) -> str:
    return f"until {local_time(mute['until_us'])}" if mute["until_us"] else "until it is removed"


def _say(options: Namespace, document: Document, *lines: str) -> None:
    if options.json:
        print_json(document)
    else:
        print(*map(printable, lines), sep="\n")
