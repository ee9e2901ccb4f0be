"""`nosgate status`, and the lines about a site that other commands print too."""

import textwrap
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping, Sequence

from nosgate.basics.clock import SECOND_US, format_duration, local_time, machine_us
from nosgate.basics.units import counted
from nosgate.cli.common import chosen_site, exit_code
from nosgate.cli.terminal import print_json, print_table, printable
from nosgate.model.alerts import Alert
from nosgate.model.cases import Member
from nosgate.model.devices import STATE_WORDS, Device, DeviceState
from nosgate.model.profiles import PROFILES
from nosgate.model.stories import Case, Chapter
from nosgate.sites.status import Status, status_of
from nosgate.store.site import Site

# So that it fits one screen.
_MOST_CASES, _MOST_CHAPTERS, _MOST_NOTICES, _MOST_NAMED, _WIDTH = 3, 5, 3, 4, 100
SUSPECTS = "Suspects: several signs of an infection come together. They gate nothing."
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


def print_cases(
    site: Site,
    sections: Mapping[str, Sequence[Case]],
    most_cases: int | None,
    most_chapters: int | None,
    wanted: Sequence[Member] = (),
) -> None:
    """Each under the first heading that has it. The limits are for all together, and the latest cases are kept."""
    headings = {case.case_id: heading for heading, cases in reversed(list(sections.items())) for case in cases}
    own = {
        heading: [case for case in cases if headings[case.case_id] == heading] for heading, cases in sections.items()
    }
    shown = {case.case_id for case in [case for cases in own.values() for case in reversed(cases)][:most_cases]}
    for heading, cases in own.items():
        if cases:
            print(f"\n{heading}")
        for case in (case for case in cases if case.case_id in shown):
            _print_case(site, case, case.excerpt(most_chapters and max(1, most_chapters // len(shown)), wanted))
        if more := sum(case.case_id not in shown for case in cases):
            print(f"  … and {counted(more, 'more case')}, which `{_lists_all(site)}` lists")


def _print_case(site: Site, case: Case, chapters: Sequence[Chapter]) -> None:
    """One of a single chapter needs no headline."""
    is_story = len(case.chapters) > 1
    indent = "    " if is_story else "  "
    if is_story:
        print_wrapped(case.headline, "  ")
    for chapter in chapters:
        member = chapter.member
        label = f"#{member.alert_id}" if isinstance(member, Alert) else "Suspect," if member else "Before it,"
        marks = [*chapter.remarks, *["gated"] * (getattr(member, "gate", None) in ("enforced", "lifted"))]
        name = f"{member.device_name}: " if member and member.device_name and not is_story else ""
        print_wrapped(f"{label} {', '.join([local_time(chapter.began_us), *marks])}  {name}{chapter.reason}", indent)
        if member and member.mute_command:
            print(f"{indent}  If it is fine: {printable(member.mute_command)}")
    if more := len(case.chapters) - len(chapters):
        print(f"{indent}… and {more:,} more in this case, which `{_lists_all(site)}` lists")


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
    running, ended = found.cases_of(found.running_alerts), found.cases_of(found.ended_alerts)
    sections = {
        "Going on when the traffic ended" if found.has_input_stopped else "Going on": running,
        "Ended in the last day of traffic": [case for case in ended if case.course == "ended"],
        "Alerts of the last day of traffic, in a case that has not ended": ended,
        SUSPECTS: found.cases_of([], found.suspects),
        "Earlier": found.cases_of(found.earlier_alerts),
    }
    most_cases, most_chapters = (None, None) if lists_all else (_MOST_CASES, _MOST_CHAPTERS)
    print_cases(site, sections, most_cases, most_chapters, found.running_alerts)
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
