"""Whatever is no capture: find its columns, choose the layout that fits them, and read its rows."""

import io
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from nosgate.basics.errors import InputError
from nosgate.readers import delimited, jsonlines
from nosgate.readers.fields import PLACE, Fields
from nosgate.readers.layouts import LAYOUTS
from nosgate.readers.layouts.base import Layout, plain_name
from nosgate.readers.layouts.suricata import SURICATA
from nosgate.readers.layouts.zeek_names import NAME_LAYOUTS
from nosgate.readers.lines import Block, blocks_of, with_damage_counted
from nosgate.readers.name_logs import NameLogs
from nosgate.readers.streams import NotTraffic, Stream
from nosgate.readers.tally import Tally
from nosgate.readers.times import TimeReader
from nosgate.settings.model import Input
from nosgate.store.parquet import VERSION_KEY
from nosgate.store.versions import require_known_version
from nosgate.tables.inputs import INGESTED_FLOWS, INGESTED_PACKETS

TRAFFIC_AND_NAMES = (*LAYOUTS, *NAME_LAYOUTS)
_PARQUET_ROWS = 262_144
_MOST_HELD_BLOCKS = 128
_TIME_ROLES = ("time", "timestamp", "start", "end")
_LIST_ROLES = ("dns_ttls", "dns_addresses")
_GIVE_INSTEAD = (
    "Give a pcap or pcapng capture; a Zeek conn, Suricata EVE, nfdump, Argus, CICFlowMeter, NFStream or ECS log; "
    "or a table of packets or flows with a header."
)
_OTHER_FILES = {
    b"PK\3\4": "a zip archive or a spreadsheet inside a pipe or a packed file. Unpack it, or give its own name",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"\x0c\xa5": "nfcapd's binary form. Convert it with: nfdump -r FILE -o csv",
    b"\x04\x22\x4d\x18": "compressed with LZ4. Decompress it first",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the real file with: git lfs pull",
}
_WORDS = {"start": "times", "time": "times", "src_ip": "source addresses", "dst_ip": "destination addresses"}
_WORDS |= {"ip.src": "source addresses", "ip.dst": "destination addresses", "size": "sizes", "frame.len": "sizes"}


class Source(NamedTuple):
    layout: Layout
    names: Mapping[str, str]  # role -> the name of its column
    frames: Iterator[pl.DataFrame]
    container: str
    separator: str = ""


class Shape(NamedTuple):
    """What the first lines of a text show about all of it."""

    layout: Layout
    names: Mapping[str, str]  # role -> the name of its column
    header: delimited.Header | None  # None for JSON
    places: Mapping[str, int]  # role -> its place in the header
    keys: Mapping[str, Sequence[str]]  # role -> its keys in JSON

    def source(self, name: str, blocks: Iterable[Block], tally: Tally) -> Source:
        blocks = with_damage_counted(name, blocks, tally)
        if self.header is None:
            return Source(self.layout, self.names, jsonlines.read_objects(name, blocks, self.keys, tally), "json")
        frames = delimited.read_rows(name, blocks, self.header, self.places, tally)
        return Source(self.layout, self.names, frames, "csv", self.header.separator)


def read_tabular(stream: Stream, settings: Input, tally: Tally, name_logs: NameLogs) -> Iterator[pa.Table]:
    return rows_of(open_table(stream, settings, tally, TRAFFIC_AND_NAMES), stream.name, settings, tally, name_logs)


def rows_of(source: Source, name: str, settings: Input, tally: Tally, name_logs: NameLogs) -> Iterator[pa.Table]:
    layout = source.layout
    if layout in NAME_LAYOUTS:
        name_logs.files.append(name)
        with tally.uncounted():
            for fields in fields_of(source, name, settings, tally):
                name_logs.add(layout.name, layout.read(fields, layout))
        return
    is_generic = layout.name in ("packets", "flows")
    if (format_name := f"{source.container}-{layout.name}" if is_generic else layout.name) not in tally.formats:
        tally.formats.append(format_name)
    if layout.caveat:
        tally.warn(f"{layout.name} {layout.caveat}.")
    for fields in fields_of(source, name, settings, tally):
        layout.prepare(fields)
        if len(table := layout.read(fields, layout)):
            yield table


def fields_of(source: Source, name: str, settings: Input, tally: Tally) -> Iterator[Fields]:
    times = TimeReader(name, settings, tally, source.layout.is_day_first, "," if source.separator == ";" else ".")
    place_word = "row" if source.container == "parquet" else "line"
    held: list[Fields] = []
    for frame in (frame for frame in source.frames if len(frame)):
        held.append(Fields(frame, source.names, times, place_word))
        # Later dates may tell day from month, so rows wait for them.
        is_settled = [times.settles(frame[role]) for role in _TIME_ROLES if role in frame.columns]
        if all(is_settled) or len(held) >= _MOST_HELD_BLOCKS:
            yield from held
            held = []
    yield from held


def open_table(stream: Stream, settings: Input, tally: Tally, layouts: Sequence[Layout]) -> Source:
    if stream.head.startswith(b"PAR1"):
        file = _open_parquet(stream)
        names = file.schema_arrow.names
        standard = _standard(names, settings)
        layout, places = _choose(stream.name, [standard], layouts)[1:]
        frames = _parquet_frames(stream.name, file, {role: names[place] for role, place in places.items()}, tally)
        return Source(layout, {role: standard[place] for role, place in places.items()}, frames, "parquet")

    for magic, what in _OTHER_FILES.items():
        if stream.head.startswith(magic):
            raise NotTraffic(f"{stream.name} is {what}.")
    if stream.head[257:263] in (b"ustar\0", b"ustar "):
        raise NotTraffic(f"{stream.name} is a tar archive: unpack it. {_GIVE_INSTEAD}")
    blocks = blocks_of(stream)
    if (first := next(blocks, None)) is None:
        raise NotTraffic(f"{stream.name} is empty.")
    shape = shape_of(stream.name, first, settings, layouts)
    return shape.source(stream.name, itertools.chain([first], blocks), tally)


def shape_of(name: str, first: Block, settings: Input, layouts: Sequence[Layout]) -> Shape:
    # After Zeek's header, what looks like JSON is damage.
    has_fields = any(line.startswith(delimited.FIELDS_MARK) for line in first.lines[: delimited.HEADER_LINES])
    if not has_fields and (shape := _json_shape(name, first, settings, layouts)):
        return shape
    headers = list(delimited.candidate_headers(first))
    standards = [_standard(header.names, settings) for header in headers]
    chosen, layout, places = _choose(name, standards, layouts)
    return Shape(layout, {role: standards[chosen][at] for role, at in places.items()}, headers[chosen], places, {})


def _json_shape(name: str, first: Block, settings: Input, layouts: Sequence[Layout]) -> Shape | None:
    opening = "".join(first.lines[:20])[:4096].lstrip()
    if '"layers"' in opening:
        raise NotTraffic(f"{name} is tshark's JSON, which nosgate does not read. Give the capture itself.")
    if not (keys := jsonlines.keys_in(first)):
        if opening.startswith(("[", "{")):
            raise NotTraffic(
                f"{name} is JSON, but not one record to a line. If it is a log, convert it with jq -c, or jq -c '.[]' for an array."
            )
        return None
    # A long EVE log may hold no flow event for many lines, since those are written when a flow ends.
    keys += list(SURICATA.columns.values()) * ("event_type" in keys)
    standard = _standard(keys, settings)
    layout, places = _choose(name, [standard], layouts)[1:]
    spellings = {
        role: [keys[places[role]]] if role in places else names.split("|") for role, names in layout.columns.items()
    }
    if layout.name in ("packets", "flows", "tshark", "nfdump"):
        spellings = {role: spellings[role] for role in places}
    return Shape(layout, {role: standard[place] for role, place in places.items()}, None, {}, spellings)


def _standard(names: Sequence[str], settings: Input) -> list[str]:
    """The names after `input.columns`."""
    renamed = {plain_name(own): standard for standard, _, own in (pair.partition("=") for pair in settings.columns)}
    # A name that the user gave to another column no longer means what it says.
    taken = {plain_name(renamed[plain_name(name)]) for name in names if plain_name(name) in renamed}
    return [renamed.get(plain_name(name), "" if plain_name(name) in taken else name) for name in names]


def _choose(name: str, headers: list[list[str]], layouts: Sequence[Layout]) -> tuple[int, Layout, dict[str, int]]:
    """The first header that has all that some layout needs, with the layout that knows most of its columns."""
    nearest: tuple[int, Layout, list[str]] | None = None
    for index, header in enumerate(headers):
        found = [(layout, layout.find(header)) for layout in layouts]
        fitting = [pair for pair in found if not pair[0].lacking(pair[1])]
        fitting = [pair for pair in fitting if pair[0] not in NAME_LAYOUTS] or fitting  # traffic before names
        # A packet table fits almost any flow table too, so it comes last whatever it knows.
        if fitting:
            return index, *max(fitting, key=lambda pair: (pair[0].name != "packets", len(pair[1])))
        for layout, places in (pair for pair in found if pair[0] not in NAME_LAYOUTS):
            if len(places) > (nearest[0] if nearest else min(2, len(layout.needs) - 2)):
                nearest = len(places), layout, layout.lacking(places)
    if nearest is None:
        if len(layouts) == 1:
            raise InputError(f"{name} needs the header {','.join(layouts[0].needs)}.")
        raise NotTraffic(f"{name} is no capture, and has no header that nosgate knows. {_GIVE_INSTEAD} {_MAP_NAMES}")
    _, layout, lacking = nearest
    missing = ", ".join(
        f"{_WORDS.get(role, role)} (a column {layout.columns[role].partition('|')[0]!r})"
        for role in dict.fromkeys(lacking)
    )
    advice = "" if len(layouts) == 1 else f" Give an export that has them, or the capture itself. {_MAP_NAMES}"
    raise NotTraffic(f"{name} looks like {layout.name} data, but has no {missing}.{advice}")


_MAP_NAMES = "Columns under other names can be mapped: --set input.columns=src_ip=YOURS,ts=YOURS."


def _open_parquet(stream: Stream) -> pq.ParquetFile:
    try:
        file = pq.ParquetFile(stream.path or io.BytesIO(stream.readall()), pre_buffer=False)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{stream.name} is a damaged or cut-off Parquet file ({error}). Copy it again.") from None
    version = (file.metadata.metadata or {}).get(VERSION_KEY.encode(), b"0")
    newest = max(INGESTED_PACKETS.version, INGESTED_FLOWS.version)
    require_known_version(int(version) if version.isdigit() else 0, newest, stream.name)
    return file


def _parquet_frames(name: str, file: pq.ParquetFile, roles: Mapping[str, str], tally: Tally) -> Iterator[pl.DataFrame]:
    for role, field in ((role, file.schema_arrow.field(column)) for role, column in roles.items()):
        is_list = pa.types.is_list(field.type) or pa.types.is_large_list(field.type)
        if (pa.types.is_nested(field.type) and not (is_list and role in _LIST_ROLES)) or "binary" in str(field.type):
            raise InputError(f"The column {field.name!r} of {name} holds {field.type}. Give it as text or numbers.")
    rows = 0
    try:
        for batch in file.iter_batches(_PARQUET_ROWS, columns=list(set(roles.values()))):
            yield pl.DataFrame(pa.table({role: batch[column] for role, column in roles.items()})).with_row_index(
                PLACE, rows + 1
            )
            rows += len(batch)
            tally.records += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Copy it again.") from None
