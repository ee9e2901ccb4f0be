"""Find a table's columns, and choose the layout that fits them."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from nosgate.basics.errors import InputError
from nosgate.read import delimited, jsonlines
from nosgate.read.layouts import LAYOUTS
from nosgate.read.layouts.base import Layout, plain_name
from nosgate.read.layouts.suricata import SURICATA
from nosgate.read.layouts.zeek_names import NAME_LAYOUTS
from nosgate.read.lines import Block
from nosgate.read.streams import NotTraffic
from nosgate.settings.model import Input

TRAFFIC_AND_NAMES = (*LAYOUTS, *NAME_LAYOUTS)
TIME_ROLES = ("start", "time", "timestamp", "end")
GIVE_INSTEAD = (
    "Give a pcap or pcapng capture; a Zeek conn, Suricata EVE, nfdump, Argus, CICFlowMeter, NFStream or ECS log; "
    "or a table of packets or flows with a header, in UTF-8."
)
_MAP_NAMES = "Columns under other names can be mapped: --set input.columns=src_ip=YOURS,ts=YOURS."
_WORDS = {"start": "times", "time": "times", "src_ip": "source addresses", "dst_ip": "destination addresses"}
_WORDS |= {"ip.src": "source addresses", "ip.dst": "destination addresses", "size": "sizes", "frame.len": "sizes"}
# How a time begins that leaves no doubt about its unit, its decimal mark or the order of day and month
_PLAIN_TIME = re.compile(r"\d{10}\.|\d{10,19}$|\d{4}[-/]")
Layouts = tuple[Layout, ...]
Tag = TypeVar("Tag")


class TextShape(NamedTuple):
    """What the start of a file shows about all of it."""

    layout: Layout
    container: str  # csv, json or parquet
    names: Mapping[str, str]  # role -> the name of its column
    places: Mapping[str, int]  # role -> its place among the columns
    header: delimited.Header | None = None
    keys: Mapping[str, Sequence[str]] = {}  # role -> its keys in JSON
    plain_time: str | None = None  # how its times begin, with 0 for each digit, if they are as programs write them


def text_shape(name: str, first: Block, settings: Input, layouts: Layouts) -> tuple[TextShape, Block]:
    """With the block, which now knows where its header is."""
    head = first.head()
    # After Zeek's header, what looks like JSON is damage.
    has_fields = any(line.startswith(delimited.FIELDS_MARK) for line in head)
    if not has_fields and (shape := _json_shape(name, first, settings, layouts)):
        return shape, first
    candidates = (((at, header), header.names) for at, header in delimited.candidate_headers(head))
    (at, header), shape = chosen(name, "csv", candidates, settings, layouts)
    cells = delimited.cells_in(next((line for line in head[at + 1 :] if line[:1] != "#"), ""), header.separator)
    shape = shape._replace(header=header, plain_time=_plain_time(shape, cells))
    return shape, first._replace(header_line=first.first_line + at)


def _json_shape(name: str, first: Block, settings: Input, layouts: Layouts) -> TextShape | None:
    opening = first.text[:4096].lstrip()
    if '"layers"' in opening:
        raise NotTraffic(f"{name} is tshark's JSON, which nosgate does not read. Give the capture itself.")
    if not (values := jsonlines.values_in(first)):
        if opening.startswith(("[", "{")):
            raise NotTraffic(
                f"{name} is JSON, but not one record to a line. If it is a log, convert it with jq -c, or jq -c '.[]' for an array."
            )
        return None
    # A long EVE log may hold no flow event for many lines, since those are written when a flow ends.
    keys = [*values, *list(SURICATA.columns.values()) * ("event_type" in values)]
    layout, _, names, places, *_ = shape = chosen(name, "json", [(None, keys)], settings, layouts)[1]
    # A tool's log may show a key only later, and leaves out different ones in each file.
    later = {} if layout.name in ("packets", "flows", "tshark", "nfdump") else layout.columns
    return TextShape(
        layout,
        "json",
        {role: each.partition("|")[0] for role, each in later.items()} | dict(names),
        {},
        keys={role: each.split("|") for role, each in later.items()}
        | {role: [keys[at]] for role, at in places.items()},
        plain_time=_plain_time(shape, list(values.values())),
    )


def _plain_time(shape: TextShape, record: Sequence[object]) -> str | None:
    place = next((shape.places[role] for role in TIME_ROLES if role in shape.places), len(record))
    start = _PLAIN_TIME.match(str(record[place])) if place < len(record) else None
    return start and re.sub(r"\d", "0", start[0])


def chosen(
    name: str, container: str, headers: Iterable[tuple[Tag, Sequence[str]]], settings: Input, layouts: Layouts
) -> tuple[Tag, TextShape]:
    """The first header that has all that some layout needs, with the layout that knows most of its columns."""
    near = []
    for tag, header in headers:
        shapes, is_fitting = _shapes(container, tuple(header), tuple(settings.columns), layouts)
        if is_fitting:
            # Traffic comes before names. A packet table fits almost any flow table too, so it comes last of those.
            return tag, max(
                shapes, key=lambda each: (each.layout in LAYOUTS, each.layout.name != "packets", len(each.places))
            )
        near += shapes
    if not near:
        if len(layouts) == 1:
            raise InputError(f"{name} needs the header {','.join(layouts[0].needs)}.")
        raise NotTraffic(f"{name} is no capture, and has no header that nosgate knows. {GIVE_INSTEAD} {_MAP_NAMES}")
    layout, _, _, places, *_ = max(near, key=lambda each: len(each.places))
    missing = ", ".join(
        f"{_WORDS.get(role, role)} (a column {layout.columns[role].partition('|')[0]!r})"
        for role in dict.fromkeys(layout.lacking(places))
    )
    advice = "" if len(layouts) == 1 else f" Give an export that has them, or the capture itself. {_MAP_NAMES}"
    raise NotTraffic(f"{name} looks like {layout.name} data, but has no {missing}.{advice}")


@functools.lru_cache(maxsize=256)  # rotated logs repeat their headers
def _shapes(
    container: str, header: tuple[str, ...], mapped: tuple[str, ...], layouts: Layouts
) -> tuple[list[TextShape], bool]:
    """Those that fit and True, or else those that come near."""
    renamed = {plain_name(own): standard for standard, _, own in (pair.partition("=") for pair in mapped)}
    # A name that the user gave to another column no longer means what it says.
    taken = {plain_name(renamed[plain_name(name)]) for name in header if plain_name(name) in renamed}
    standard = [renamed.get(plain_name(name), "" if plain_name(name) in taken else name) for name in header]
    found = ((layout, layout.find(standard)) for layout in layouts)
    shapes = [TextShape(layout, container, {role: standard[at] for role, at in at.items()}, at) for layout, at in found]
    if fitting := [shape for shape in shapes if not shape.layout.lacking(shape.places)]:
        return fitting, True
    shapes = [shape for shape in shapes if shape.layout not in NAME_LAYOUTS]
    return [shape for shape in shapes if len(shape.places) > min(2, len(shape.layout.needs) - 2)], False
