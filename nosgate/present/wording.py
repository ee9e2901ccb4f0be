"""What the terminal says of times."""

from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.model.alerts import Alert
from nosgate.model.stories import Chapter


def chapter_times(chapter: Chapter) -> dict[str, str | None]:
    """By heading. What the recording cuts off may have begun earlier, or lasted longer."""
    member, is_whole = chapter.member, not chapter.remarks
    waited_s = round((member.start_us - chapter.began_us) / SECOND_US) if isinstance(member, Alert) else None
    return {
        "began (UTC)": "by " * (chapter.start != "seen") + format_time(chapter.began_us),
        "lasted": "over " * (not is_whole) + format_duration(max(1, (chapter.last_us - chapter.began_us) / SECOND_US)),
        "reported after": None if waited_s is None else format_duration(max(1, waited_s)),
    }
