"""`nosgate mute`, `nosgate relearn`, `nosgate name` and `nosgate profile`."""

from argparse import Namespace

from nosgate.basics.clock import local_time
from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.cli.common import chosen_site
from nosgate.cli.status import print_wrapped
from nosgate.cli.terminal import print_json, print_result, print_table, print_warnings
from nosgate.model.devices import Device
from nosgate.model.mutes import Mute
from nosgate.model.profiles import PROFILES
from nosgate.sites import corrections, records
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def mute(options: Namespace) -> None:
    site = chosen_site(options)
    narrows = any(each is not None for each in (options.kind, options.peer, options.duration))
    if options.remove is not None and (options.device is not None or narrows):
        raise InputError("--remove takes a mute's id alone. Leave out --device, --kind, --peer and --for.")
    if narrows and options.device is None:
        raise InputError("A mute is for one device. Name it with --device.")
    if options.remove is not None:
        with SiteDatabase(site) as database:
            removed = corrections.remove_mute(database, options.remove)
        print_result(options.json, {"removed": removed._asdict()}, f"Removed mute {removed.mute_id}: {removed.text}.")
    elif options.device is not None:
        _add(site, options)
    else:
        _list(site, options)


def relearn(options: Namespace) -> None:
    site = chosen_site(options)
    with SiteDatabase(site) as database:
        device = corrections.ask_to_relearn(database, options.device)
    print_result(options.json, device, corrections.relearning_text(site, device))


def name(options: Namespace) -> None:
    with SiteDatabase(chosen_site(options)) as database:
        device = corrections.name_device(database, options.device, options.name)
    print_result(options.json, device, f"The device is now shown as {records.who(device)}.")


def profile(options: Namespace) -> None:
    site = chosen_site(options)
    if options.profile is None:
        _list_profiles(site, options)
        return
    if options.device is None:
        raise InputError("A profile is for one device. Name it with --device.")
    with SiteDatabase(site) as database:
        device = corrections.give_profile(database, options.device, options.profile)
    print_result(options.json, _profile_of(device), corrections.profile_text(site, device, options.profile))


def _list_profiles(site: Site, options: Namespace) -> None:
    with SiteDatabase(site, survives_full_disk=True) as database:
        devices = records.read_devices(database)
        if options.device is not None:
            key = corrections.find_device(database, options.device)["device"]
            devices = [device for device in devices if device.device == key]
    if options.json:
        found = list(map(_profile_of, devices))
        print_json({"devices": found} if options.device is None else found[0])
        return
    print_table(["device", "profile"], [[device.label, device.taken_for] for device in devices])
    print()
    for name, each in PROFILES.items():
        if options.device is None or name == devices[0].profile:
            print_wrapped(f"{name}: {each.means} {each.not_judged}")
    print(f"\nTo correct one: {site.command('profile', '--device', 'ADDRESS', 'PROFILE')}")


def _profile_of(device: Device) -> Document:
    keys = ("device", "device_ip", "device_name", "profile", "is_profile_given", "not_judged")
    return {key: getattr(device, key) for key in keys}


def _add(site: Site, options: Namespace) -> None:
    with SiteDatabase(site) as database:
        new, is_known, alert_ids = corrections.add_mute(
            database, options.device, options.kind, options.peer, options.duration
        )
    if not is_known:
        print_warnings([f"The site has not seen {new.device} yet. The mute will hold once it does."])
    marked = f" It covers {counted(len(alert_ids), 'running alert')}." if alert_ids else ""
    print_result(
        options.json,
        new._asdict() | {"is_device_known": is_known, "muted_alerts": alert_ids},
        f"Mute {new.mute_id}: {new.text}, {_until(new)}.{marked}",
        f"To take it back: {site.command('mute', '--remove', str(new.mute_id))}",
    )


def _list(site: Site, options: Namespace) -> None:
    with SiteDatabase(site, survives_full_disk=True) as database:
        mutes = records.read_mutes(database)
    if options.json or not mutes:
        print_result(options.json, {"mutes": [each._asdict() for each in mutes]}, "The site has no mutes.")
        return
    rows = [
        [
            each.mute_id,
            each.device_label,
            each.kind or "any",
            each.peer or "any",
            _until(each) + " (over)" * each.has_ended,
        ]
        for each in mutes
    ]
    print_table(["id", "device", "kind", "peer", "lasts"], rows, "r")


def _until(mute: Mute) -> str:
    return f"until {local_time(mute.until_us)}" if mute.until_us else "until it is removed"
