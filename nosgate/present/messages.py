"""What a notification says. Times are in this machine's zone."""

import re
import textwrap
from collections import Counter
from typing import NamedTuple

from nosgate.basics.clock import local_time
from nosgate.basics.units import counted, device_label
from nosgate.model.alerts import Alert
from nosgate.model.cases import Member
from nosgate.model.kinds import SIGNATURES
from nosgate.model.leads import ADVICE_ON_A_SUSPECT
from nosgate.model.notices import ADVICE_ON_A_REACH, Notice
from nosgate.model.stories import START_WORDS, Case, Chapter, News, gravest, size_text
from nosgate.store.site import Site

# Chat services read these as links, tags and mentions, and a name from traffic may hold any of them.
_MARKUP = re.compile(r"[<>@\[\]`]|://")
_MOST_LINES, _MOST_LETTERS_A_LINE = 10, 120
_MOST_LETTERS = 1200  # of the causes in a message about a trouble. Some chat services refuse over 2,000 in all.
_GATES = {
    "enforced": "nosgate is slowing it down while this lasts. Nothing is blocked.",
    "lifted": "nosgate slowed it down while this lasted.",
    "refused": "nosgate could not slow it down.",
    None: "nosgate has not slowed it down.",
}
_GATE_MARKS: dict[str | None, str] = dict.fromkeys(("enforced", "lifted"), ", slowed down")
_ON_A_SUSPECT = "This is a suspicion, so nosgate has not slowed it down."


class Message(NamedTuple):
    title: str
    body: str


def message_of(site: Site, news: News) -> Message:
    case, cause = news.case, gravest(news.causes)
    advice = cause.advice if isinstance(cause, Alert) else ADVICE_ON_A_SUSPECT
    is_story = len(case.chapters) > 1
    # What nosgate did must be told, also if it was about a lesser alert.
    gates = {each.gate for each in news.untold if isinstance(each, Alert)}
    response = next((text for gate, text in _GATES.items() if gate in gates), _ON_A_SUSPECT)
    paragraphs = [
        _story(case, cause) if is_story else f"{_inert(cause.reason).rstrip('.')}.",
        f"{_beginning(case.opening)} {response}",
        advice and f"What to do: {advice}",
        cause.mute_command and f"If this is fine, say so with:\n{cause.mute_command}",
        f"This is case {case.case_id}. More of the same joins it without a message. To see all of it, run:\n"
        + site.command("status", "--all"),
    ]
    title = _headline(cause) + f" ({case.size})" * (len(case.members) > 1)
    if not case.alerts:
        title = f"{case.size}, on {_inert(case.device_label)}"
    return Message(f"nosgate, {site}: {title}", "\n\n".join(filter(None, paragraphs)))


def _story(case: Case, cause: Member) -> str:
    chapters = case.excerpt(_MOST_LINES, [cause])
    lines = []
    for chapter in chapters:
        mark = {"prelude": "before it, ", "suspect": "a suspect, "}.get(chapter.what, "")
        deed = textwrap.shorten(_inert(chapter.reason).partition("; ")[0], _MOST_LETTERS_A_LINE, placeholder="…")
        lines.append(f"{local_time(chapter.began_us)}: {mark}{deed}")
    left_out = len(case.chapters) - len(chapters)
    return "\n".join([*lines, *[f"… and {left_out:,} more"] * bool(left_out)])


def _beginning(opening: Chapter) -> str:
    at = local_time(opening.began_us)
    return f"It began at {at}." if opening.start == "seen" else f"It was {START_WORDS[opening.start]}, at {at}."


def digest_of(site: Site, news: list[News]) -> Message:
    members = [member for each in news for member in each.untold]
    alerts, devices = [each for each in members if isinstance(each, Alert)], {each.device for each in members}
    headlines = Counter(_headline(member) + _GATE_MARKS.get(getattr(member, "gate", None), "") for member in members)
    lines = [f"{line}{f' ({count} times)' if count > 1 else ''}" for line, count in headlines.most_common(_MOST_LINES)]
    if len(headlines) > _MOST_LINES:
        lines.append(f"… and {len(headlines) - _MOST_LINES:,} more")
    first, last = (local_time(pick(each.began_us for each in members)) for pick in (min, max))
    paragraphs = [
        "\n".join(lines),
        f"They were first seen at {first}." if first == last else f"They were first seen between {first} and {last}.",
        f"To see each of them and what to do, run:\n{site.command('status', '--all')}",
    ]
    title = f"{size_text(len(alerts), len(members) - len(alerts))} on {counted(len(devices), 'device')}"
    return Message(f"nosgate, {site}: {title}", "\n\n".join(paragraphs))


def notices_message(site: Site, notices: list[Notice]) -> Message:
    labels = list(dict.fromkeys(device_label(each.device_name, each.device_ip or "") for each in notices))
    who = _inert(labels[0]) if len(labels) == 1 else counted(len(labels), "device")
    paragraphs = [
        shortened("\n".join(f"{local_time(each.start_us)}: {_inert(each.reason)}." for each in notices)),
        "This is no alert, so nosgate has slowed nothing down.",
        f"What to do: {ADVICE_ON_A_REACH}",
    ]
    return Message(f"nosgate, {site}: new calls inside the network, by {who}", "\n\n".join(paragraphs))


def trouble_message(site: Site, headline: str, texts: list[str], at_us: int) -> Message:
    paragraphs = [
        shortened(_inert("\n\n".join(texts).replace("`", ""))),
        f"This was noticed at {local_time(at_us)}. One more message follows when it is over.",
        f"To see how things stand, run:\n{site.command('status')}",
    ]
    return Message(f"nosgate, {site}: {headline}", "\n\n".join(paragraphs))


def recovery_message(site: Site, spans: list[tuple[str, int, int]], headlines_left: list[str]) -> Message:
    """`spans` has the headline of each trouble that is over, with when it began and ended."""
    paragraphs = [
        f"This trouble is over: {headline}. It lasted from {local_time(began_us)} to {local_time(ended_us)}."
        for headline, began_us, ended_us in spans
    ]
    if headlines_left:
        paragraphs.append(f"This is still wrong: {'; '.join(headlines_left)}.")
    title = "one trouble is over" if headlines_left else "well again"
    return Message(f"nosgate, {site}: {title}", "\n\n".join(paragraphs))


def shortened(text: str) -> str:
    """Also without the odd bytes that a file's name may have, which no message can carry."""
    text = text.encode(errors="backslashreplace").decode()
    return text if len(text) <= _MOST_LETTERS else f"{text[: _MOST_LETTERS - 1]}…"


def trial_message(site_name: str | None) -> Message:
    title = f"nosgate{f', {site_name}' if site_name else ''}: a test message"
    return Message(title, "Notifications work. Alerts will reach you here, and so will troubles of nosgate itself.")


def _headline(member: Member) -> str:
    label = _inert(member.device_label)
    return f"{SIGNATURES[member.kind][1]}, by {label}" if isinstance(member, Alert) else f"A suspect, on {label}"


def _inert(text: str) -> str:
    """In the notation that odd bytes of a name already have."""
    return _MARKUP.sub(lambda found: f"\\{ord(found[0][0]):03d}{found[0][1:]}", text)
