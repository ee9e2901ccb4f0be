"""`nosgate status`, and the lines about a site that other commands print too."""

import textwrap
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence

from nosgate.basics.clock import SECOND_US, format_duration, local_time, machine_us
from nosgate.basics.units import counted
from nosgate.cli.common import chosen_site, exit_code
from nosgate.cli.terminal import print_json, print_table, printable
from nosgate.model.alerts import Alert
from nosgate.model.devices import STATE_WORDS, Device, DeviceState
from nosgate.model.leads import Lead
from nosgate.model.profiles import PROFILES
from nosgate.sites.status import Status, status_of
from nosgate.store.site import Site

# So that it fits one screen.
_MOST_ALERTS, _MOST_NOTICES, _MOST_NAMED, _WIDTH = 3, 3, 4, 100
_COUNTED_STATES: dict[DeviceState, str] = {
    **STATE_WORDS,
    "silent": "silent since they learnt",
    "passive": "making no calls",
}
_UNWELL = 1  # the exit code of --fail-on-trouble, as of any check that fails


def status(options: Namespace) -> int:
    site = chosen_site(options)
    found = status_of(site, lists_all=options.all)
    if options.json:
        print_json(found.document())
    else:
        _print_status(site, found, options.all)
    if options.fail_on_trouble and found.troubles:
        return _UNWELL
    return exit_code(options, bool(found.running_alerts), bool(found.suspects))


def print_wrapped(text: str, indent: str = "", hang: str = "  ") -> None:
    wrapper = textwrap.TextWrapper(_WIDTH, indent, indent + hang, break_long_words=False, break_on_hyphens=False)
    print(wrapper.fill(printable(text)))


def print_alerts(site: Site, heading: str, alerts: Sequence[Alert], most: int | None = None) -> None:
    """The latest of them, if they are too many."""
    if not alerts:
        return
    print(f"\n{heading}")
    shown = alerts[max(0, len(alerts) - most) :] if most is not None else alerts
    for alert in shown:
        name = f"{alert.device_name}: " if alert.device_name else ""
        marks = ", muted" * alert.is_muted + ", gated" * (alert.gate in ("enforced", "lifted"))
        print_wrapped(f"#{alert.alert_id} {local_time(alert.began_us)}{marks}  {name}{alert.reason}", "  ")
        if alert.mute_command and not alert.is_muted:
            print(f"    If it is fine: {printable(alert.mute_command)}")
    if len(alerts) > len(shown):
        print(f"  … and {counted(len(alerts) - len(shown), 'more alert')}, which `{_lists_all(site)}` lists")


def print_suspects(suspects: Sequence[Lead], most: int | None, command_for_all: str) -> None:
    if suspects:
        print("\nSuspects: several signs of a command channel come together. They gate nothing.")
    for suspect in suspects[:most]:
        print_wrapped(
            f"- {suspect.device_name}: {suspect.reason}" if suspect.device_name else f"- {suspect.reason}", "  "
        )
        if suspect.mute_command:
            print(f"    If it is fine: {printable(suspect.mute_command)}")
    if more := len(suspects) - len(suspects[:most]):
        print(f"  … and {more:,} more: {command_for_all}")


def _lists_all(site: Site) -> str:
    return printable(site.command("status", "--all"))


def devices_text(devices: list[Device]) -> str:
    counts = Counter(device.state for device in devices)
    text = ", ".join(
        f"{counts[state]:,} {words}" for state, words in _COUNTED_STATES.items() if counts[state] or state == "judged"
    )
    learning = [device for device in devices if device.state == "learning"]
    if not learning:
        return f"{text}."
    ends_us = [device.learns_until_us or 0 for device in learning]
    until = f", until {local_time(max(ends_us))}" if all(ends_us) else ""
    return f"{text}. Learning{until}: {_some([device.label for device in learning])}."


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (
        f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    )


def _print_status(site: Site, found: Status, lists_all: bool) -> None:
    print_wrapped(f"{site}: {found.verdict.text}")
    for trouble in found.troubles:
        print_wrapped(f"! {trouble.text}")
    for text in found.lesser_loss_texts:
        print_wrapped(f"- {text}")
    print()
    for label, text in _facts(site, found).items():
        print_wrapped(f"{label:<10}{text}", hang=" " * 10)
    running, most = found.running_alerts, None if lists_all else _MOST_ALERTS
    print_alerts(site, "Going on when the traffic ended" if found.has_input_stopped else "Going on", running, most)
    print_alerts(site, "Ended in the last day of traffic", found.ended_alerts, most and max(0, most - len(running)))
    print_alerts(site, "Earlier", found.earlier_alerts)
    print_suspects(found.suspects, None if lists_all else _MOST_ALERTS, _lists_all(site))
    _print_news(site, found, lists_all)
    if lists_all:
        _print_devices(site, found.devices)


def _facts(site: Site, found: Status) -> dict[str, str]:
    last_us, recent = found.last_traffic_us, len(found.running_alerts) + len(found.ended_alerts)
    gated = _some(found.gated) or "Nothing."
    facts = {
        "Traffic": f"The last came at {local_time(last_us)}{_age(last_us)}." if last_us else "None yet.",
        "Judged": _account_text(found),
        "Devices": devices_text(found.devices),
        "Gated": gated if found.is_enforcing else "Nothing. Only a running `watch --enforce` slows a device down.",
        "Alerts": f"{recent:,} in the last day of traffic, besides {found.muted_alert_count:,} muted; "
        f"{found.alert_count:,} since the site began.",
    }
    facts["Traffic"] += " `watch` is running." * found.is_watched
    facts["Messages"] = f"They go to {_some(found.receivers)}." if found.receivers else "None are set up."
    if profiles := Counter(device.profile for device in found.devices if device.not_judged):
        counts = ", ".join(f"{profile} ({count:,})" for profile, count in profiles.most_common())
        facts["Profiles"] = f"Less is judged for: {counts}. `nosgate profile` says what."
    if found.mutes:
        facts["Mutes"] = f"{len(found.mutes):,} in force, which `nosgate mute` lists."
    return facts


def _account_text(found: Status) -> str:
    account, reasons = found.account, [f"{each.records:,} {each.reason}" for each in found.unjudged]
    if not account["given"]:
        return "Nothing has been counted yet."
    left_out = f" Left out: {_some(reasons)}." if reasons else ""
    return f"{account['judged']:,} of the {account['given']:,} packets or records that were given.{left_out}"


def _age(ts_us: int) -> str:
    age_s = round((machine_us() - ts_us) / SECOND_US)
    return f", {format_duration(age_s)} ago" if age_s > 0 else ""


def _print_news(site: Site, found: Status, lists_all: bool) -> None:
    news = [(notice.start_us, notice.reason) for notice in found.notices]
    for gap in found.gaps:
        length = format_duration((gap.end_us - gap.start_us) / SECOND_US)
        news.append((gap.start_us, f"No traffic was given for {length}, so that time was not judged"))
    if news:
        print("\nChanges in the last day of traffic, which are no alerts")
    for at_us, text in sorted(news)[0 if lists_all else -_MOST_NOTICES :]:
        print_wrapped(f"{local_time(at_us)}  {text}", "  ")
    if len(news) > _MOST_NOTICES and not lists_all:
        print(f"  … and {len(news) - _MOST_NOTICES:,} more, which `{_lists_all(site)}` lists")


def _print_devices(site: Site, devices: list[Device]) -> None:
    print()
    print_table(
        ["device", "MAC", "name", "vendor", "profile", "state", "last seen"],
        [
            [
                device.device_ip,
                None if device.device == device.device_ip else device.device,
                device.device_name,
                device.vendor,
                device.taken_for,
                STATE_WORDS[device.state],
                local_time(device.last_us),
            ]
            for device in devices
        ],
    )
    print_not_judged(devices, site.command("profile", "--device", "ADDRESS", "PROFILE"))


def print_not_judged(devices: list[Device], correction: str) -> None:
    """What their profiles leave out, under a table of them."""
    profiles = sorted({device.profile for device in devices if device.profile and device.not_judged})
    for profile in profiles:
        print_wrapped(f"Profile {profile}: {PROFILES[profile].not_judged}")
    if profiles:
        print(printable(f"To correct a profile: {correction}"))
